"""Reliability and visits in closed form. Only this package imports SymPy."""
