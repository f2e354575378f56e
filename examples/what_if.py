"""Analyse the shop, then ask what a flaky database or a better cache would do."""

from pathlib import Path

import archrel

shop = Path(__file__).parent.parent / "models" / "checkout.yaml"
model = archrel.load(shop)
print(archrel.analyze(model, at=["1 h", "8 h"]))

flaky = archrel.analyze(model, fail={"db": 1e-4})
cached = archrel.analyze(archrel.load(shop, parameters={"hit": 0.99}))
print(f"\nSessions that fail with a flaky database: {flaky.discrete.unreliability:.3g}")
print(f"Sessions that fail with a better cache:   {cached.discrete.unreliability:.3g}")
