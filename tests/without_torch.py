"""A pytest plugin for `make test-pythons`. It skips each test that turns out to need torch.

So no list of such tests can go stale, and a test that fails for any other reason still fails.
"""

import re

import pytest

# torch, the extra `transformers`, and the tools that tests compare with.
_LACK = re.compile(
    r"(?:No module named|No package metadata was found for) '?"
    r"(torch|transformers|peft|huggingface.hub|tokenizers|PIL|pillow|sklearn|matplotlib)\b"
)


def _skip_if_lacking(report):
    if report.failed and (found := _LACK.search(report.longreprtext)):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"Skipped: needs {found[1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skip_if_lacking((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skip_if_lacking((yield))
