"""Replaces a law that varies in time with a constant rate. `policy.py` says which mean is taken."""
