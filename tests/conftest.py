"""The `lab` and `drives` fixtures, and the logs of a lab's processes when a test fails."""

import os
import subprocess
import warnings

import pytest
from harness import REPO, Lab
from harness.drives import Drives


@pytest.fixture(scope="session")
def napping(tmp_path_factory):
    built, source = tmp_path_factory.mktemp("shim") / "napping.so", REPO / "tests/napping.c"
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", built, source], check=True)
    return built


@pytest.fixture
def lab(napping):
    with Lab(preload=[napping]) as lab:
        yield lab


@pytest.fixture
def drives(lab):
    if os.geteuid() != 0:
        why = "full, failing, hung and 4Kn drives are NOT TESTED: loop devices need root"
        assert not os.environ.get("CI"), why
        warnings.warn(why, stacklevel=1)
        pytest.skip(why)
    with Drives(lab) as drives:
        yield drives


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.when != "teardown":
        for value in getattr(item, "funcargs", {}).values():
            if isinstance(value, Lab):
                report.sections += value.logs()
    return report
