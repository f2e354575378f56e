"""The constant rate that stands in for a law that varies in time. `policy.py` says which mean is taken."""
