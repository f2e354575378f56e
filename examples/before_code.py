"""A first reliability figure from use cases, pairwise judgments and sequence diagrams."""

import archrel

FILE = "models/bookshop.yaml"

profile = archrel.profile(FILE)
print(
    f"Consistency ratio of the customer's judgments: {profile.comparisons['customer'].consistency_ratio:.3f}"
)

model = archrel.load(FILE)
run = archrel.analyze(model).discrete
print(f"Failures in a million runs: {run.unreliability * 1e6:.1f}")
for name, case in run.use_cases.items():
    print(
        f"  {name:8} {case.probability:5.1%} of runs, {case.unreliability * 1e6:6.1f} failures in a million"
    )

# The guards of the diagrams use the model's parameters.
for hit in (0.5, 0.95):
    browsing = archrel.analyze(model.with_parameters({"hit": hit})).discrete.use_cases["browse"]
    print(f"With {hit:.0%} cache hits, browse fails {browsing.unreliability * 1e6:.1f} times in a million")
