import pytest
from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.ledger.rules.work_proof import meets_target, try_nonces
from chain.ledger.types.header import Header, ZeroNonceHeader, add_to_nonce


@pytest.mark.parametrize("seed", range(8))
def test_the_search_finds_the_lowest_hash_that_meets_the_target_and_none_past_the_limit(seed):
    chosen = ZeroNonceHeader(1, bytes(32), 1, bytes(32), seed, 0x2003FFFF)
    first = Header(chosen, bytes(32), bytes(32), bytes(96), hash_of("nonce", seed))
    headers = [replace(first, nonce=add_to_nonce(first.nonce, index)) for index in range(1_000)]
    lucky = next(index for index, header in enumerate(headers) if meets_target(header))
    assert try_nonces(first, lucky) is None
    assert try_nonces(first, 0) is None
    assert try_nonces(first, lucky + 1) == headers[lucky]
    assert try_nonces(first, len(headers)) == min(headers, key=lambda header: header.hash)


def test_nonces_wrap_around():
    assert add_to_nonce(b"\xff" * 32, 1) == bytes(32)
