"""Turns files of traces, event logs and text into runs (`Runs`) and call trees (`CallTrees`).

`reading.read_runs` is the entry point. It goes through these stages:

- `jobs` finds the files and divides them into jobs, and `sources` opens and unpacks them.
- `readers/` decodes each format into arrays of spans (`spans`), or a text file directly into runs.
- `engine/` spreads the jobs over cores or a cluster, and brings the spans of each trace together.
- `assembly/` builds each trace's tree, decides whether it failed and where, and counts it.

The results are defined in `runs` and `trees`. The package `archrel/learn/` estimates models from them.
"""
