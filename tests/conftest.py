"""The `lab` fixture, and the logs of its processes when a test fails."""

import pytest
from harness import Lab


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.when != "teardown":
        for value in getattr(item, "funcargs", {}).values():
            if isinstance(value, Lab):
                report.sections += value.logs()
    return report
