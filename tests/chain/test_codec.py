"""Canonical bytes. A change to a golden value here splits running networks, so it needs a new version."""

from contextlib import suppress
from functools import cache

import pytest
from hypothesis import given

from chain.codec import U16, Record, decode, encode
from chain.crypto.hashes import sha256
from chain.crypto.keys import Keys
from chain.crypto.signed import Signed, sign
from chain.errors import Invalid, Reason
from chain.ledger.genesis import decode_genesis
from chain.ledger.rules.tasks.registration import check_order
from chain.ledger.transition import apply_transaction
from chain.ledger.types import transactions as tx
from chain.ledger.types.block import Block
from chain.ledger.types.header import Header, ZeroNonceHeader
from chain.ledger.versions import CURRENT_RULES
from chain.params import LOCAL
from chain.task.history.events import Finding
from chain.task.history.messages import ItRes
from chain.task.history.slots import SlotHeader
from chain.task.spec.pricing import TicketLimits
from tests.chain.ledger import steps
from tests.chain.ledger.cast import KEYS, MINERS, VERIFIERS
from tests.chain.ledger.kit import Chain, find_reason, make_iteration
from tests.chain.ledger.mutations import RANDOMS, change_each_byte, fuzz, mutate

GOLDEN = Keys(b"golden")
NETWORK = b"n" * 32


class Pair(Record, frozen=True):
    number: U16
    data: bytes = b""


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ("92 05 c401aa", None),
        ("92 cdffff c400", None),
        ("92 ce00010000 c400", Reason.MALFORMED),
        ("92 ff c400", Reason.MALFORMED),
        ("92 cc05 c401aa", Reason.NON_CANONICAL),
        ("92 d005 c401aa", Reason.NON_CANONICAL),
        ("92 05 c50001aa", Reason.NON_CANONICAL),
        ("dc0002 05 c401aa", Reason.NON_CANONICAL),
        ("91 05", Reason.NON_CANONICAL),
        ("93 05 c401aa 00", Reason.MALFORMED),
        ("92 05 c401aa 00", Reason.MALFORMED),
        ("92 05 c401", Reason.MALFORMED),
        ("92 05 c6ffffffff", Reason.MALFORMED),
        ("ddffffffff", Reason.MALFORMED),
        ("", Reason.MALFORMED),
    ],
)
def test_a_value_has_one_encoding(data, reason):
    assert find_reason(decode, Pair, bytes.fromhex(data)) is reason


def test_golden_transaction():
    body = tx.TransactionBody(tx.Transfer(), (tx.OutPoint(b"\1" * 32, 2),), (tx.Output(b"\3" * 33, 400),))
    assert encode(body) == b"".join(
        [
            b"\x94\xabtransaction\x91\xa8TRANSFER",
            b"\x91\x92\xc4\x20" + b"\1" * 32 + b"\x02",
            b"\x91\x92\xc4\x21" + b"\3" * 33 + b"\xcd\x01\x90",
        ]
    )
    signed = sign(GOLDEN, NETWORK, body)
    assert signed.id.hex() == "aa1dcf39f582a3a97d941b9554334774ed9961c450d2d61de23f3a29dc70fa1f"
    assert sha256(encode(signed)).hex() == "46cd1c754087f5382c1662bf0b2296ab8ed36b32a6934050020f264ae60cfdcf"


def test_golden_block_header():
    chosen = ZeroNonceHeader(1, b"p" * 32, 2, b"r" * 32, 1 << 40, 0x201FFFFF)
    assert encode(chosen) == b"".join(
        [
            b"\x96\x01\xc4\x20",
            b"p" * 32,
            b"\x02\xc4\x20",
            b"r" * 32,
            b"\xcf\0\0\1\0\0\0\0\0\xce\x20\x1f\xff\xff",
        ]
    )
    header = Header(chosen, b"m" * 32, b"h" * 32, b"b" * 96, b"n" * 32)
    assert chosen.hash.hex() == "7b1f83857a7363037342c39549b059318485c8e436d6e89a5ba96eba7c5ba369"
    assert header.hash.hex() == "2eec49b23df7f7567feff3a5781e9885ae718cccdfe4b27fc8bc7ca2f733f3f3"


def test_golden_it_res():
    signed = sign(GOLDEN, NETWORK, make_iteration(b"s" * 32, 7, b"p" * 32, b"z" * 32))
    assert signed.id.hex() == "faf68d4c46105b7037e7299b4f85e45d023b13045e41e05f0bb7c09e7cd3dd3c"
    assert (
        sha256(encode(ItRes(signed, b"map"))).hex()
        == "0840a8c42bf8ac31f9095d4a3b1a3f429259c61cfa17af26fede03af63e453d0"
    )


def test_golden_slot_header():
    header = SlotHeader(b"s" * 32, 300, b"p" * 32, 1, b"m" * 32, b"b" * 32, b"e" * 32, 5, b"r" * 32)
    assert header.hash.hex() == "023120b052bfe69608cd0dda71b56fd4ec83e0f22ec0a447d8c27faefc3bcb3f"


@cache
def run_task():
    chain, task = steps.bring_task_to("settling")
    steps.charge(chain, task)
    return chain


@fuzz
@given(RANDOMS)
def test_a_mutated_block_is_refused_or_encodes_to_the_same_bytes(random):
    for verified in run_task().blocks * 3:
        mutant = mutate(encode(verified.block), random)
        with suppress(Invalid):
            assert encode(decode(Block, mutant)) == mutant


@fuzz
@given(RANDOMS)
def test_a_mutated_genesis_block_gives_only_the_typed_rejection(random):
    mutant = mutate(encode(run_task().genesis), random)
    with suppress(Invalid):
        assert encode(decode_genesis(mutant)) == mutant


def test_any_change_to_a_definition_gives_a_task_or_a_malformed_one():
    honest = steps.order()
    # The fragments' hashes are most of a definition, and mean nothing to the ledger.
    head, tail = honest.definition[:200], honest.definition[-120:]
    mutants = [mutant + honest.definition[200:] for mutant in change_each_byte(head)]
    mutants += [honest.definition[:-120] + mutant for mutant in change_each_byte(tail)]
    kinds = set()
    for mutant in mutants:
        with suppress(Invalid):
            kinds.add(check_order(CURRENT_RULES, LOCAL, tx.PayForTask(mutant, honest.fee_atoms, 3)) is None)
    assert kinds == {True, False}


@fuzz
@given(RANDOMS)
def test_a_mutated_transaction_that_its_author_signed_gives_only_the_typed_rejection(random):
    """Signed again, it gets past the signature check to the rule of its payload."""
    for chain, honest in list_situations() * 3:
        with suppress(Invalid):
            body = decode(tx.TransactionBody, mutate(encode(honest.body), random))
            signed = encode(sign(KEYS[honest.signer], chain.network, body))
            apply_transaction(chain.open_ledger(), decode(Signed[tx.TransactionBody], signed))


@cache
def list_situations():
    """The first transaction of each step of a task, with the chain on which it was valid."""
    chain, situations = Chain(), []
    for verified in run_task().blocks:
        for transaction in verified.block.transactions[1 + len(chain.approval) :][:1]:
            situations.append((chain.fork(), transaction))
        chain.add(verified.block)
    return [*situations, *list_evidence()]


def list_evidence():
    """One transaction of each kind that takes a stake or brings one back."""
    chain, task = steps.bring_task_to("training", stall_timeout_ms=4_000)
    chain.mine(steps.record(chain, task, offences=("absence", "false_iteration", "")))
    false = steps.sign_iteration(chain, task, MINERS[1])
    accusations = steps.accuse(chain, task, false)
    yield chain.fork(), accusations[0]
    chain.mine(*accusations)
    approval = sign(VERIFIERS[2], chain.network, Finding(false.body.session, false.id, None, false.id))
    yield chain.fork(), chain.sign(MINERS[0], tx.ReportApproval(task, approval, false))
    yield chain.fork(), steps.equivocate(chain, task, MINERS[2])
    steps.stall(chain, task)
    yield chain, chain.sign(MINERS[0], tx.AnswerSummons(task))
    yield chain, steps.buy(chain, MINERS[0], "miner", limits=TicketLimits())
