"""The system in service: its reliability, failure intensity and mean time to failure in continuous time.

`continuous.py` gives the results over time, and `steady_state.py` their long-run limits. Both first use
`flattening.py` to fold the calls into the visits that make them, with `visit_curve.py` for laws that vary in
time. `generator.py` builds the continuous-time Markov chain, and `mttf.py` finds its mean time to failure.
"""
