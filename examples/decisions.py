"""From a reliability figure to a plan: what to fix, how far, and what the plan buys."""

from pathlib import Path

import archrel

model = archrel.load(Path(__file__).parent.parent / "models" / "checkout.yaml")

ranking = archrel.rank(model)
for name, module in sorted(ranking.modules.items(), key=lambda item: -item[1].gain_if_perfect)[:3]:
    print(f"{name}: reliability would rise by {module.gain_if_perfect:.2e} if it never failed")

# The gateway is bought in, and work on the payment module costs three times as much as elsewhere.
plan = archrel.allocate(model, target=0.999997, cost={"pay": 3}, fixed=["gateway"])
print(plan)
print(f"pay needs {plan.modules['pay'].test_time:.0f} {model.time_unit} more of testing")

print(archrel.compare(model, plan.model))

# Would a better cache do instead?
print(archrel.sweep(model, {"hit": "0.8:1:3"}))
print("visits to db:", archrel.formula(model, keep="hit").visits["db"].expression)
