"""Gathers evidence from a Python program: its runs by tracing, and its interfaces by static analysis."""
