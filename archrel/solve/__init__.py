"""A model to numbers: one run, calls, outages, service and simulation."""
