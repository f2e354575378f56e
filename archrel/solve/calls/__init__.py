"""The exact probability that a module's calls succeed, with retries, fallbacks, quorums and recursion.

The calls of a model are compiled once into an expression of probabilities. That expression is then evaluated
for many scenarios at once, where a scenario is one set of failure probabilities for its leaves. The files are
easiest to read in this order:

- `graph.py` finds who calls whom, and counts the calls when nothing fails.
- `operators.py` defines the nodes of the expression, and the terms that the other files use.
- `expression.py` compiles the steps of each module into those nodes.
- `tries.py` holds the arithmetic for retries, whose tries are correlated because they make the same calls.
- `quorum.py` holds that arithmetic for k-out-of-n groups.
- `forward.py` evaluates the expression from the leaves up, which gives each node's chance of success.
- `backward.py` goes from the top down, which gives each leaf's load, share of failures or importance.
- `runs.py` combines these results with the Markov chain of transitions, which gives figures for whole runs.
- `reach.py` tells how likely a visit is to call given modules, and how often it can call them.
"""
