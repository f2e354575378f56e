"""Event rules, their state space, and its availability."""
