"""Outages of modules and resources, each of which lasts for a whole run.

An outage state says which modules and resources are down, and the reliability of a run is a mean over those
states. `deployment.py` gives each module's chance of being down. `factoring.py` finds the outages that need
not be enumerated. `states.py` lists the states of the others, and uses `likely.py` to pick the most probable
ones and to sample the rest. `copies.py` turns the states into plain Markov chains for export.
"""
