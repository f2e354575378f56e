"""Monte Carlo runs of a model, and test scenarios."""
