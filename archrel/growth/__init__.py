"""Failure data, the intensities fitted to them, and when to stop testing."""
