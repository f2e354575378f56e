"""How the interval narrows as runs are observed, on a system whose true reliability is known."""

import archrel

system = archrel.load("models/cheung.yaml")
print(f"True reliability: {archrel.analyze(system).discrete.reliability:.4f}")

for runs in (100, 1000, 10_000):
    observed = archrel.simulate(system, runs=runs, seed=1, keep_runs=True).kept
    result = archrel.analyze(archrel.learn(observed), interval=0.9)
    low, high = result.interval.discrete.reliability
    least_known = result.interval.inputs[0].name
    print(f"{runs:6,} runs: {low:.4f} to {high:.4f}, most in doubt because of {least_known}")

print("Test scenarios that take every transition:")
for scenario in archrel.draw_scenarios(system, cover=True).scenarios:
    print(" ", *scenario)
