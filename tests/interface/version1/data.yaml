time_unit: d
modules:
  a: {time: 1, failure: {data: failures.csv, model: goel-okumoto}}
start: a
transitions: {a: END}
