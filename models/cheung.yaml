# Ten modules, after R. C. Cheung, "A user-oriented software reliability model",
# IEEE Transactions on Software Engineering 6(2), 1980. The figure usually quoted for it is 0.8299.
archrel: 1
name: Ten modules, after Cheung (1980)
modules:
  m1: {reliability: 0.999}
  m2: {reliability: 0.980}
  m3: {reliability: 0.990}
  m4: {reliability: 0.970}
  m5: {reliability: 0.950}
  m6: {reliability: 0.995}
  m7: {reliability: 0.985}
  m8: {reliability: 0.950}
  m9: {reliability: 0.975}
  m10: {reliability: 0.985}
start: m1
transitions:
  m1: {m2: 0.6, m3: 0.2, m4: 0.2}
  m2: {m3: 0.7, m5: 0.3}
  m3: m5
  m4: {m5: 0.4, m6: 0.6}
  m5: {m7: 0.4, m8: 0.6}
  m6: {m3: 0.3, m7: 0.3, m8: 0.1, m9: 0.3}
  m7: {m2: 0.5, m9: 0.5}
  m8: {m4: 0.25, m10: 0.75}
  m9: {m8: 0.1, m10: 0.9}
  m10: END
