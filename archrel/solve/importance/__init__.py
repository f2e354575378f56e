"""How much each module, interface and transition matters, and what improving it would gain.

All importance and gain is computed here. `birnbaum` has the derivatives, `gains` the gain of each remedy,
`law_effects` the split of a change among the modules and interfaces, and `odds` a rough gradient that guides
intervals. The first three each have a form for a plain chain, built on `adjoint`, and a form for calls, built
on the backward pass of `solve/calls/backward.py`.
"""
