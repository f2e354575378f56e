"""Numerics on sparse matrices. Nothing here knows of modules."""
