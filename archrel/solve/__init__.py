"""Computes a model's figures: the reliability of one run, the system in service, importance and simulation.

Start at `solver.py`. Its `Solver` answers every question about one run, whatever the kind of model.
`service/continuous.py` and `long_run.py` answer those about the system in service.
"""
