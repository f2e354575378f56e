"""Intervals on reliability, from the evidence that a model holds."""
