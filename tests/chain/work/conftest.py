import json
from pathlib import Path

import pytest

from chain.work.backends import BACKEND_NAMES, report_backends
from chain.work.model.backend_choice import get_backend


@pytest.fixture(params=BACKEND_NAMES)
def backend(request):
    """Each back end that this machine has. One that is there but fails its self-test fails the test."""
    report = next(report for report in report_backends() if report.name == request.param)
    if not report.available:
        pytest.skip(f"{report.name}: {report.reason}")
    return get_backend(report.name)


@pytest.fixture(scope="session")
def golden_hashes():
    return json.loads(Path(__file__).with_name("golden.json").read_text())
