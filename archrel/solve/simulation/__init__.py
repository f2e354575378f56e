"""Monte Carlo simulation, which executes every visit and call."""
