"""The methods behind `Absorbing`, one a file. Each solves x A = b and A h = b for b >= 0."""
