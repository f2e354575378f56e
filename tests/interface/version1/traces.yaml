traces: {path: runs.txt, order: 2}
