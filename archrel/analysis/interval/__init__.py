"""Confidence intervals on reliability, from the observed counts and failure data in a model."""
