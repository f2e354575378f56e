# One customer session in a web shop. The figures are illustrative.
# The database and the gateway serve several callers, so where they go next depends on history.
archrel: 1
name: Checkout
time_unit: h

parameters:
  hit: 0.8          # share of catalogue reads that the cache answers
  buy: 0.3          # chance that a page view leads to the cart
  declined: 0.05    # chance that a card is declined

modules:
  gateway: {time: 2 ms, reliability: 0.9999999}
  auth:    {time: 6 ms, failure: {failures: 2, visits: 4000000}}
  catalog: {time: 8 ms, failure: {probability: 2e-7}}
  cache:   {time: 1 ms, failure: {probability: 5e-8}}
  db:      {time: 9 ms, failure: {rate: 0.1/h}}
  cart:    {time: 5 ms, failure: {probability: 4e-7}}
  pay:     # fitted in test and shipped after 200 hours of it, with no fixes since
    time: 400 ms
    failure: {model: complexity-index, alpha: 26.75, beta: 0.013, s: 0.137, age: 200, frozen: true}
  orders:  {time: 12 ms, failure: {failures: 1, visits: 900000}}

start: gateway

transitions:
  START -> gateway: auth
  auth: db
  auth -> db: gateway
  auth -> db -> gateway: catalog

  # Browsing: read through the cache, then look on, buy, or leave.
  catalog: cache
  cache: {gateway: hit, db: 1 - hit}
  cache -> db: cache
  db -> cache: gateway
  gateway: {catalog: 0.6 * (1 - buy), cart: buy, END: 0.4 * (1 - buy)}

  # Buying: a declined card is tried once more.
  cart: {pay: 0.7, gateway: 0.3}
  pay: {orders: 1 - declined, pay: declined}
  pay -> pay: {orders: 0.5, END: 0.5}
  orders: db
  orders -> db: END

times:
  db -> cache: 3 ms       # filling the cache takes longer than reading it
  orders -> db: 25 ms     # a write

interfaces:
  cart -> pay: 3e-6       # the call leaves the data centre
