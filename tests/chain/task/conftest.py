import pytest

from tests.chain.task.scribe import Scribe


@pytest.fixture
def scribe():
    return Scribe()
