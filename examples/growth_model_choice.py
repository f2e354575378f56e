"""How the choice of growth model moves the availability of a redundant hardware and software system.

The intensities and the published figures are from Mulyak, Yakovyna and Volochiy; the model file lists
what had to be assumed. The three curves are written to availability.png in the working folder.
"""

from pathlib import Path

from matplotlib.figure import Figure

import archrel

# Failures an hour of the first and the second version, and the availability that the paper reports.
GROWTH_MODELS = {
    "Goel-Okumoto": (3.516e-6, 2.143e-9, 0.981),
    "S-shaped": (1.744e-9, 3.64e-14, 0.981),
    "Complexity index": (1.221e-3, 7.286e-8, 0.977),
}
HOURS = 3000

system = archrel.load_system(Path(__file__).parent.parent / "models" / "version-redundancy.yaml")
figure = Figure(figsize=(6.5, 4), layout="constrained")
axes = figure.subplots()

print(f"{'Growth model':18}{'Paper':>7}{'Long run':>10}{f'Mean to {HOURS} h':>16}{'Lowest':>10}{'at (h)':>8}")
for (name, (first, second, published)), style in zip(GROWTH_MODELS.items(), ["-", "--", "-"], strict=True):
    varied = system.with_parameters({"first_version": first, "second_version": second})
    result = archrel.analyze_availability(varied, horizon=HOURS)
    lowest = result.minimum
    print(
        f"{name:18}{published:7.3f}{result.availability:10.6f}{result.mean_availability[-1]:16.6f}"
        f"{lowest.availability:10.6f}{lowest.time:8.0f}"
    )
    axes.plot(result.times, result.point_availability, style, label=name)
print(f"States: {result.states:,} here, 121 in the paper, whose state graph is not in its text.")

axes.set(xlabel="Time (h)", ylabel="A(t)", title="Availability under three growth models")
axes.legend()
figure.savefig("availability.png", dpi=150)
