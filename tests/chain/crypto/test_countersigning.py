from chain.crypto import bls
from chain.crypto.countersigning import compute_weight, countersign, is_countersignature, join_keys
from chain.crypto.threshold import combine, evaluate_secret

OWN, NOTARIES, MESSAGE = 7, (11, 13), b"slot"
OWN_KEY, NOTARIES_KEY = bls.public_key(OWN), bls.public_key(NOTARIES[0])


def test_a_joint_signature_takes_both_groups():
    shares = {rank: countersign(evaluate_secret(NOTARIES, rank), OWN_KEY, MESSAGE) for rank in (0, 2)}
    own, theirs, key = bls.sign(OWN, MESSAGE), combine(shares, 2), join_keys(OWN_KEY, NOTARIES_KEY)
    assert bls.verify(key, MESSAGE, bls.add_signatures([own, theirs]))
    assert not bls.verify(key, MESSAGE, own)
    assert not bls.verify(key, MESSAGE, theirs)


def test_a_group_cannot_choose_a_key_that_cancels_the_notaries():
    for weight in (1, compute_weight(OWN_KEY)):
        rogue_key = bls.public_key((OWN - weight * NOTARIES[0]) % bls.ORDER)
        assert not bls.verify(join_keys(rogue_key, NOTARIES_KEY), MESSAGE, bls.sign(OWN, MESSAGE))


def test_a_countersignature_is_for_one_group():
    signature = countersign(NOTARIES[0], OWN_KEY, MESSAGE)
    assert is_countersignature(NOTARIES_KEY, OWN_KEY, MESSAGE, signature)
    assert not is_countersignature(NOTARIES_KEY, bls.public_key(OWN + 1), MESSAGE, signature)
