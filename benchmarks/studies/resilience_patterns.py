"""How well `learn --calls` predicts faults in simulated systems, one for each resilience pattern.

Run it as `python -m benchmarks.studies.resilience_patterns`. Errors are in points of the share of failed requests.
"""

import itertools
import statistics
import sys
import tempfile
from pathlib import Path

import archrel
from tests.learn.systems import SYSTEMS, record
from tests.simulated_services import Simulation, otlp_lines

REQUESTS, MEASURED = 1500, 2000


def errors(name: str, path: Path, **style: bool) -> dict[str, float]:
    """For each service at 30% and down, and each pair at once."""
    simulation, usual = record(name, REQUESTS, **style)
    path.write_text(otlp_lines(simulation.spans))
    model = archrel.learn(archrel.read_runs(path), calls=True)
    faults = [{service: fault} for service in usual for fault in (0.3, "down")]
    faults += [{a: "down", b: 0.3} for a, b in itertools.permutations(usual, 2)]
    found = {}
    for fault in faults:
        measured = Simulation(SYSTEMS[name], 1).run(["web:home"], MEASURED, usual | fault)
        fail = {service: 1 if chance == "down" else chance for service, chance in (usual | fault).items()}
        predicted = archrel.analyze(model, fail=fail | {"web": 0}).discrete.unreliability
        found[str(fault)] = 100 * (predicted - measured)
    return found


if __name__ == "__main__":
    cases = [(name, {}) for name in SYSTEMS] + [
        ("retry and fallback", {way: True}) for way in ("sidecars", "grpc")
    ]
    with tempfile.TemporaryDirectory() as folder:
        for name, style in cases:
            if name in (sys.argv[1:] or SYSTEMS):
                found = errors(name, Path(folder, "spans.jsonl"), **style)
                worst = max(found, key=lambda fault: abs(found[fault]))
                mean, label = statistics.mean(map(abs, found.values())), ", ".join([name, *style])
                print(
                    f"{label:30} {len(found):3} faults, mean {mean:4.1f}, worst {found[worst]:+5.1f} at {worst}"
                )
