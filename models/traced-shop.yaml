# Control flow, times and failures learned from 500 traces of the shop in
# examples/learn_from_opentelemetry.py. What `modules` states overrides what was learned.
archrel: 1
name: Traced shop
time_unit: ms

parameters:
  lookup: 2 ms

traces: shop-traces.jsonl.gz

modules:
  db: {time: lookup}                          # the traced shop had no real database
  web: {failure: {probability: 1e-4}}         # never failed in the traces, but is not taken as perfect
