from chain.codec import ZERO_HASH
from chain.errors import Reason
from tests.chain.ledger.kit import Chain


def test_an_iteration_of_another_session_wins_no_block(chain, monkeypatch):
    """The task's own committee seals it, so only the iteration itself shows where it belongs."""
    assert chain.rejection(chain.next_block()) is None

    def announce_elsewhere(miner, _session, committed, length):
        return Chain.announce(chain, miner, ZERO_HASH, committed, length)

    monkeypatch.setattr(chain, "announce", announce_elsewhere)
    assert chain.rejection(chain.next_block()) is Reason.WRONG_SESSION
