from itertools import count

from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.crypto.hashes import hash_of
from chain.errors import Reason
from chain.ledger.rules.work_proof import meets_target
from tests.chain.ledger.kit import Chain


def test_an_iteration_of_another_session_wins_no_block(chain, monkeypatch):
    """The task's own committee seals it, so only the iteration itself shows where it belongs."""
    assert chain.rejection(chain.next_block()) is None

    def announce_elsewhere(miner, _session, committed, length):
        return Chain.announce(chain, miner, ZERO_HASH, committed, length)

    monkeypatch.setattr(chain, "announce", announce_elsewhere)
    assert chain.rejection(chain.next_block()) is Reason.WRONG_SESSION


def test_a_header_must_name_its_lucky_iteration(chain):
    """Otherwise that field would be a nonce with no limit."""
    block = chain.next_block()
    headers = (replace(block.header, message=hash_of("any message", attempt)) for attempt in count())
    winner = next(filter(meets_target, headers))
    assert chain.rejection(replace(block, header=winner)) is Reason.NOT_IN_HISTORY
