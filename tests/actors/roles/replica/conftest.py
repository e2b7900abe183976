import pytest

from tests.actors.roles.replica.bench import Bench
from tests.chain.ledger.kit import Chain


@pytest.fixture
def chain() -> Chain:
    chain = Chain()
    chain.mine()
    return chain


@pytest.fixture
def bench(chain) -> Bench:
    return Bench.following(chain)
