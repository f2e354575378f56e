# n like units, of which k must work. Units fail independently, also while the system is down.
#
#   archrel availability models/k-out-of-n.yaml --set n=5 --set k=3 --at "1 y"
archrel: 1
name: k out of n with repair
time_unit: h
parameters:
  n: 3
  k: 2
  crews: 1              # repairs that can go on at once
  fail: 1e-4            # of one unit, per hour
  repair_time: 24 h
state:
  working: n
events:
  failure:
    when: working > 0
    rate: working * fail
    then: {working: working - 1}
  repair:
    when: working < n
    rate: min(n - working, crews) / repair_time
    then: {working: working + 1}
up: working >= k
