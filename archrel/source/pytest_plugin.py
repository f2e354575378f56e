"""The pytest plugin that makes each test a run.

It has no entry point: `record` copies it beside the tracer and names it in PYTEST_PLUGINS, so pytest loads it
for that command alone.
"""

from __future__ import annotations

import sys
from collections.abc import Generator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from archrel.source.tracer import Tracer


def pytest_configure(config: pytest.Config) -> None:
    tracer = getattr(sys.modules.get("_archrel_tracer"), "active", None)
    if tracer is not None:
        tracer.end("discarded")  # the pytest process is not itself a run, and collecting tests is not traced
        tracer.pause()
        config.pluginmanager.register(_TestRuns(tracer))


class _TestRuns:
    def __init__(self, tracer: Tracer) -> None:
        self.tracer, self.outcome = tracer, "passed"
        self.error: BaseException | None = None

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Generator[None, Any, None]:
        self.outcome, self.error = "passed", None
        self.tracer.begin(item.nodeid)
        result = yield
        stopped = result.excinfo is not None and self.outcome != "failed"
        self.tracer.end("interrupted" if stopped else self.outcome, self.error)
        self.error = None

    @pytest.hookimpl(hookwrapper=True, trylast=True)
    def pytest_runtest_call(self) -> Generator[None, Any, None]:
        """Trace only set-up, call and teardown, since pytest's reports call the program's `__repr__`."""
        self.tracer.resume()
        yield
        self.tracer.pause()

    pytest_runtest_setup = pytest_runtest_teardown = pytest_runtest_call

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> Generator[None, Any, None]:
        report = (yield).get_result()
        if report.failed and self.outcome != "failed":
            self.outcome, self.error = "failed", call.excinfo.value if call.excinfo else None
        # A report with a `context` is a subtest's, and a skipped subtest does not skip the test.
        elif report.skipped and self.outcome == "passed" and not hasattr(report, "context"):
            self.outcome = "skipped"
