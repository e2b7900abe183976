import pytest

from tests.chain.ledger.kit import Chain


@pytest.fixture
def chain() -> Chain:
    """One block above genesis, so that the next block has a parent to approve."""
    chain = Chain()
    chain.mine()
    return chain
