"""What the command costs before any mathematics: starting, and reading YAML."""

import random
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.harness import Case

MODEL = Path(__file__).parents[2] / "models" / "cheung.yaml"


def process(arguments, folder):
    return lambda: [subprocess.run(arguments, check=True, capture_output=True).returncode]


def write_models(sizes, folder):
    for size in sizes:
        rng = random.Random(0)
        lines = ["time_unit: h", "modules:"]
        lines += [
            f"  m{i}: {{time: {rng.randint(1, 99)} ms, reliability: {1 - rng.random() / 1e4:.8f}}}"
            for i in range(size)
        ]
        lines += ["start: m0", "transitions:"]
        for i in range(size):
            cuts = [0, *sorted(rng.sample(range(1, 9900), 4)), 9900]
            row = [
                f"m{j}: {(b - a) / 1e4}"
                for j, a, b in zip(rng.sample(range(size), 5), cuts, cuts[1:], strict=False)
            ]
            lines.append(f"  m{i}: {{{', '.join(row)}, END: 0.01}}")
        (folder / f"{size}.yaml").write_text("\n".join(lines))


def load(size, folder):
    from archrel import load

    return lambda: [len(load(folder / f"{size}.yaml").modules)]


def c_loader(size, folder):
    import yaml

    return lambda: [len(yaml.load((folder / f"{size}.yaml").read_bytes(), yaml.CSafeLoader)["modules"])]


CASES = [
    Case(
        "analyze, ten modules, whole process",
        partial(process, [Path(sys.executable).with_name("archrel"), "analyze", MODEL]),
        partial(process, [sys.executable, "-c", "import scipy.sparse.linalg, yaml"]),
        "importing scipy.sparse.linalg and yaml",
        target=1 / 1.5,
        tolerance=None,
        repeats=15,
    ),
    Case(
        "load 10,000 modules",
        partial(load, 10_000),
        partial(c_loader, 10_000),
        "PyYAML's C loader",
        target=1 / 2,
        tolerance=0,
        prepare=partial(write_models, [10_000]),
    ),
    Case(
        "load 100,000 modules",
        partial(load, 100_000),
        partial(load, 10_000),
        "ourselves, 10,000",
        target=1 / 12,
        tolerance=None,
        prepare=partial(write_models, [10_000, 100_000]),
        slow=True,
    ),
]
