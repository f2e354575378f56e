modules: {web: {reliability: 0.99}, db: {reliability: 0.98}}
profile:
  actors: {compare: [[customer, clerk, 3]]}
  use_cases:
    customer: {names: [browse, buy], matrix: [[1, 2], [1/2, 1]]}
    clerk: {ratings: {audit: rarely}, scale: {weights: {often: 4, rarely: 1}}}
scenarios:
  browse: browse.puml
  buy: {path: buy.mmd, diagram: 1}
  audit: {counts: {START -> db: 1, db -> END: 1}}
order: 1
