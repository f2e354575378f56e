archrel: 1
name: Every kind of law, in a line
time_unit: h
parameters: {hit: 80%, slow: 30 min}
modules:
  a: {time: 1, reliability: 0.99}
  b: {time: slow, failure: {probability: 1/100}}
  c: {time: 2 h, failure: {rate: 0.24/d}}
  d: {time: 1, failure: {failures: 2, visits: 100}}
  e: {time: 1, failure: {model: goel-okumoto, alpha: 2, beta: 0.01, age: 100, frozen: true}}
  f: {time: 1, failure: {intensity: 0.01 * t, age: 1}}
  "404": {time: 1}
start: {a: 1}
transitions:
  START -> a: b
  b: c
  c: {d: hit, "404": 1 - hit}
  d: e
  "404": e
  e: f
  f: END
times: {b -> c: 3}
interfaces: {a -> b: 1e-3, b -> c: {failures: 1, visits: 500}}
on_end: stop
