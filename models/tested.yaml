# From a test log to R(t): archrel analyze models/tested.yaml --at "8 h"
# ntds.csv holds the days between the 26 failures of the Naval Tactical Data System's production phase,
# published by Jelinski and Moranda (1972). The rest of the system is made up.
archrel: 1
name: Tracking console
time_unit: h
modules:
  sensors: {time: 20 ms, failure: {rate: 1e-4}}
  tracker: {time: 50 ms, failure: {data: ntds.csv, model: auto}}
  display: {time: 30 ms, failure: {model: musa-basic, lambda0: 0.2/d, nu0: 30, age: 400 d, frozen: true}}
start: sensors
transitions:
  sensors: tracker
  tracker: {sensors: 0.4, display: 0.6}
  display: END
interfaces: {tracker -> display: 1e-10}
