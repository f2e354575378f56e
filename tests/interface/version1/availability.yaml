archrel: 1
time_unit: h
parameters:
  software: {architecture: counts.yaml}
state: {broken: 0}
events:
  failure:
    when: not broken
    rate: software
    outcomes:
      - {probability: 0.5, then: {broken: 1}}
      - {probability: 0.5}
  repair: {when: broken == 1, rate: 1/(30 min), then: {broken: 0}}
up: broken < 1
