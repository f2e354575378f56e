time_unit: h
modules:
  web: {time: 0.1, failure: {failures: 10, visits: 1000}}
  db: {time: 0.2, failure: {failures: 20, visits: 1000}}
start: web
transition_counts:
  web: {db: 30, END: 10}
  db: END
interfaces: {web -> db: 1e-3}
