"""Trace a small shop with the OpenTelemetry SDK, inject known failures, and recover them from its spans.

Needs opentelemetry-sdk and opentelemetry-exporter-otlp-proto-common. With `RUNS FILE.jsonl.gz` as arguments
it keeps the spans: `500 models/shop-traces.jsonl.gz` made the file that ships.
"""

import contextlib
import functools
import gzip
import math
import random
import sys
import tempfile
from pathlib import Path

from google.protobuf.json_format import MessageToJson
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

import archrel

INJECTED = {"cache": 0.1, "db": 0.02, "payment": 0.08}  # the chance that a call raises
rng = random.Random(1)
exporter = InMemorySpanExporter()


def service(function):
    """Each function stands for a service of that name. A span that an exception leaves is marked as an error."""
    name = function.__name__
    provider = TracerProvider(resource=Resource({"service.name": name}))
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    tracer = provider.get_tracer("shop")

    @functools.wraps(function)
    def traced(*arguments):
        with tracer.start_as_current_span(name, record_exception=False):
            if rng.random() < INJECTED.get(name, 0):
                raise ConnectionError(name)
            return function(*arguments)

    return traced


@service
def cache(item):
    return 10 + item if item < 6 else None


@service
def db(item):
    return 10 + item


@service
def catalog(item):
    with contextlib.suppress(ConnectionError):  # the shop does without its cache
        if price := cache(item):
            return price
    return db(item)


@service
def payment(item, price):
    return db(item) == price


@service
def web(item, buying):
    price = catalog(item)
    return payment(item, price) if buying else price


count = int(sys.argv[1]) if len(sys.argv) > 1 else 1500
for _ in range(count):
    with contextlib.suppress(ConnectionError):
        web(rng.randrange(10), rng.random() < 0.4)

with tempfile.TemporaryDirectory() as folder:
    path = Path(sys.argv[2] if len(sys.argv) > 2 else f"{folder}/spans.jsonl.gz")
    spans = exporter.get_finished_spans()
    batches = (encode_spans(spans[first : first + 512]) for first in range(0, len(spans), 512))
    lines = "".join(MessageToJson(batch, indent=None) + "\n" for batch in batches)
    path.write_bytes(gzip.compress(lines.encode(), mtime=0))
    runs = archrel.read_runs(path)

model = archrel.learn(runs)
print(f"{len(runs):,} runs, {runs.failed} failed; the learned model has order {model.order}")

# Faults were injected for each call, and a call that calls on is two visits. So compare failures for each call.
run = archrel.analyze(model).discrete
for module in ("db", "payment"):
    failures = count * run.unreliability * run.modules[module].failure_share
    calls = sum(span.name == module for span in spans)
    noise = math.sqrt(INJECTED[module] * (1 - INJECTED[module]) / calls)
    print(
        f"{module:8} injected {INJECTED[module]:.3f} a call, recovered {failures / calls:.3f}, noise {noise:.3f}"
    )
    assert abs(failures / calls - INJECTED[module]) < 4 * noise

handled = runs.handled_errors["cache"] / count
print(f"cache    injected {INJECTED['cache']:.3f} a call, handled {handled:.3f}, and so fails no run")
assert run.modules["cache"].failure_share == 0

check = archrel.validate(None, runs, holdout=0.3)
print(
    f"Held-out runs: reliability {check.reliability.observed:.3f}, predicted {check.reliability.predicted:.3f}"
)
