# Learned from 10 runs, of which 2 failed.
archrel: 1
modules:
  db: {failure: {failures: 1, visits: 7}}
  web: {failure: {failures: 0, visits: 16}}
start:
  web: 10
transition_counts:
  db: {web: 6}
  web -> db: {web: 6}
  web: {db: 8, END: 8}
  START -> web: {db: 8, END: 2}
  db -> web: {END: 6}
interfaces:
  web -> db: {failures: 1, visits: 8}
