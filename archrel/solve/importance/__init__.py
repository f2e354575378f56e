"""How much each part matters to the reliability, and what improving it would gain.

All importance and gain is computed here. `birnbaum` has the derivatives, `gains` the gain of each remedy,
`law_effects` the split of a change among the parts, and `odds` a rough gradient that guides intervals.
Each has a form for the plain chain, built on `adjoint`, and a form for calls, built on the backward pass.
"""
