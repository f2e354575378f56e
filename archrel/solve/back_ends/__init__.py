"""The ways to solve one run. `solve/solver.py` picks one, and nothing else uses them."""
