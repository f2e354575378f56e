"""A model to numbers: one run, calls, outages, service and simulation.

Start at `solver.py`. Its `Solver` answers every question about one run, whatever the kind of model, and
`service/continuous.py` and `long_run.py` answer those about the system in service.
"""
