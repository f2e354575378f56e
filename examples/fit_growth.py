"""Fit growth curves to a test log, then ask what a test lead would."""

from pathlib import Path

import archrel

models = Path(__file__).parent.parent / "models"
data = archrel.read_failures(models / "ntds.csv")
result = archrel.fit_growth(data, at="30 d", target="0.01/d")
best = result.models[result.best]

low, high = best.intervals["remaining_faults"]
print(f"{result.best} leaves {best.remaining_faults:.1f} faults (95% interval {low:.1f} to {high:.1f}).")
print(f"The chance of 30 more days without a failure is {best.reliability[0]:.0%}.")
print(f"One failure in 100 days takes {best.time_to_target:.0f} more days of testing.")
print(f"The complexity index is {result.s:.2f}, and its verdict is: {result.sufficiency.verdict}.\n")

# The same log gives one module of this model its failure law.
print(archrel.analyze(archrel.load(models / "tested.yaml"), at="8 h"))
