"""Key generation, and the threshold signatures that its shares give."""

from functools import cache
from itertools import combinations

import pytest
from msgspec.structs import replace

from chain.crypto import bls, dkg
from chain.crypto.keys import Keys
from chain.crypto.threshold import combine, compute_threshold
from chain.errors import Invalid

SESSION = b"s" * 32
MESSAGE = b"a slot"


@cache
def run_ceremony(count):
    keys = [Keys(bytes([index])) for index in range(count)]
    members = [it.node for it in keys]
    deals = [dkg.make_deal(it, SESSION, members) for it in keys]
    shares = [
        dkg.join_shares(
            [dkg.open_share(it, members, *dealt) for dealt in zip(members, deals, strict=True)], deals
        )
        for it in keys
    ]
    return keys, members, deals, shares


def sign_shares(count):
    return {rank: bls.sign(share.secret, MESSAGE) for rank, share in enumerate(run_ceremony(count)[3])}


def test_the_threshold_is_two_thirds_rounded_up():
    assert [compute_threshold(count) for count in (3, 4, 5, 6, 7, 12)] == [2, 3, 4, 4, 5, 8]


@pytest.mark.parametrize("count", [3, 4, 7])
def test_any_t_shares_give_the_same_signature(count):
    _, _, deals, shares = run_ceremony(count)
    threshold, group_key = compute_threshold(count), dkg.compute_group_key(deals)
    signatures = {
        combine(dict(some), threshold) for some in combinations(sign_shares(count).items(), threshold)
    }
    assert {share.group_key for share in shares} == {group_key}
    assert len(signatures) == 1
    assert bls.verify(group_key, MESSAGE, signatures.pop())


@pytest.mark.parametrize("count", [3, 4, 7])
def test_one_share_fewer_gives_none(count):
    threshold, group_key = compute_threshold(count), dkg.compute_group_key(run_ceremony(count)[2])
    for some in combinations(sign_shares(count).items(), threshold - 1):
        with pytest.raises(Invalid, match="too few shares"):
            combine(dict(some), threshold)
        assert not bls.verify(group_key, MESSAGE, combine(dict(some), threshold - 1))


def test_a_signature_share_is_checked_against_its_rank():
    key_share, signed = run_ceremony(4)[3][0], sign_shares(4)
    assert [key_share.is_share_of(rank, MESSAGE, signed[2]) for rank in range(4)] == [
        False,
        False,
        True,
        False,
    ]
    assert not key_share.is_share_of(2, b"another slot", signed[2])


def test_a_share_that_is_no_point():
    with pytest.raises(Invalid, match="bad signature"):
        combine({**sign_shares(3), 0: bytes(96)}, 2)


def test_only_its_recipient_opens_a_share():
    keys, members, deals, _ = run_ceremony(3)
    swapped = replace(deals[0], encrypted_shares=deals[0].encrypted_shares[::-1])
    for dealer, deal in [(0, swapped), (1, deals[0]), (0, replace(deals[0], ceremony=b"t" * 32))]:
        with pytest.raises(Invalid, match="bad ciphertext"):
            dkg.open_share(keys[2], members, members[dealer], deal)


def test_a_share_off_the_polynomial():
    keys, members, deals, _ = run_ceremony(3)
    with pytest.raises(Invalid, match="not on the polynomial"):
        dkg.open_share(keys[2], members, members[0], replace(deals[0], commitments=deals[1].commitments))


def test_a_disclosed_share_is_the_sealed_one():
    keys, members, deals, _ = run_ceremony(3)
    share = dkg.disclose_share(keys[0], SESSION, members, members[2])
    assert share == dkg.open_share(keys[2], members, members[0], deals[0])
    for false in (0, share + 1, share + bls.ORDER):
        with pytest.raises(Invalid, match="not on the polynomial"):
            dkg.check_share(deals[0], 2, false)


@pytest.mark.parametrize(
    ("change", "detail"),
    [
        (lambda deal: {"commitments": deal.commitments[:1]}, "wrong degree"),
        (lambda deal: {"commitments": deal.commitments * 2}, "wrong degree"),
        (lambda deal: {"encrypted_shares": deal.encrypted_shares[:2]}, "wrong number of shares"),
        (lambda deal: {"commitments": (deal.commitments[0], bytes(48))}, "not a curve point"),
        (lambda deal: {"commitments": (deal.commitments[0], b"\xc0" + bytes(47))}, "not a curve point"),
    ],
)
def test_bad_deals(change, detail):
    deal = run_ceremony(3)[2][0]
    dkg.check_deal(deal, 3)
    with pytest.raises(Invalid, match=detail):
        dkg.check_deal(replace(deal, **change(deal)), 3)


def test_a_restarted_dealer_deals_the_same_but_never_for_another_session():
    _, members, deals, _ = run_ceremony(3)
    assert dkg.make_deal(Keys(b"\0"), SESSION, members) == deals[0]
    assert not set(dkg.make_deal(Keys(b"\0"), b"t" * 32, members).commitments) & set(deals[0].commitments)
