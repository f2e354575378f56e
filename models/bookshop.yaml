# A bookshop that is not built yet. The judgments and the failure figures are illustrative.
archrel: 1
name: Bookshop
time_unit: h

parameters:
  hit: 0.8       # share of searches that the cache answers
  pages: 3       # result pages that a customer looks at

modules:         # targets for each team; `time` is for the visits that no message gives one for
  web:   {time: 2 ms, failure: {probability: 1e-6}}
  auth:  {time: 3 ms, failure: {probability: 5e-6}}
  cache: {time: 1 ms, failure: {probability: 1e-6}}
  db:    {time: 5 ms, failure: {rate: 2/h}}
  pay:   {time: 4 ms, failure: {probability: 2e-4}}

profile:
  actors: {compare: [[customer, clerk, 9]]}    # customers come 9 times as often
  use_cases:
    customer:
      compare:
        - [browse, buy, 5]
        - [browse, refund, 9]
        - [buy, refund, 3]
    clerk:
      ratings: {restock: daily, refund: weekly}
      scale: {weights: {daily: 5, weekly: 1}}

scenarios:
  browse: bookshop/browse.mmd
  buy: bookshop/buy.puml
  sign in: bookshop/sign-in.puml               # only a part of buy, so it is not in the profile
  refund: {path: bookshop/back-office.md, diagram: Refund}
  restock: {counts: {START -> web: 1, web -> db: 4, db -> web: 4, web -> END: 1}}

structure: bookshop/components.puml
