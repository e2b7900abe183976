"""A client, five custodians and an evaluator pass the test rows along, with no network between them."""

from contextlib import suppress
from functools import cache
from itertools import combinations

import pytest
from msgspec.structs import replace

from actors.core import wire
from actors.core.context import CachePacket, Context, RoleSetup, Send, SendCached
from actors.roles.client.hand_over import HandOver
from actors.roles.client.jobs import HAND_OVERS
from actors.roles.escrow.custodian import CIPHERTEXTS, Custodian
from actors.roles.escrow.deposit import compute_max_ciphertext_bytes, make_deposit, open_deposit
from actors.roles.evaluator import EvaluatorSession
from actors.roles.founding import cut_standing_data
from actors.roles.participant.link import ChainLink
from actors.simulator.disk import MemoryStore
from chain.crypto.hashes import hash_bulk
from chain.errors import Invalid
from chain.ledger.types.task_record import EvaluationRound
from chain.task.spec.data import DataSplit
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, CLIENT, EVALUATORS, KEYS, MINERS
from tests.chain.ledger.test_custodians import HOLDERS, seat_task

JUDGE = EVALUATORS[0]


@cache
def start_task():
    chain, task = seat_task(HOLDERS[:5])
    steps.run_dkg(chain, task)
    return chain, chain.task(task)


class Node:
    """A node's disk, and the duties that it builds from that at each start."""

    def __init__(self, bench, keys):
        self.bench, self.keys, self.disk = bench, keys, MemoryStore(is_durable=False)
        self.start()

    def start(self):
        self.disk.lose_unsynced()
        setup = RoleSetup(
            self.keys, self.bench.chain.genesis, self.disk, (ALICE.node,), (), gateway=ALICE.node
        )
        self.context, self.cache = Context(setup), {}
        self.link = ChainLink(self.context, is_miner=False)
        self.custodian = Custodian(self.context, self.link)

    def flush(self):
        """End the step, and return what it sends as pairs of receiver and message."""
        result, sent = self.context.take_result(), []
        self.disk.commit(result.writes)
        if result.must_sync:
            self.disk.sync()
        for effect in result.effects:
            match effect:
                case CachePacket(key, packet):
                    self.cache[key] = packet
                case SendCached(to, key):
                    sent.append((to, self.cache[key]))
                case Send(nodes, packet):
                    sent += [(to, packet) for to in nodes]
        return [(to, wire.unpack(self.context.network, packet)[1]) for to, packet in sent]

    def answer(self, sender, message):
        self.link.view = self.bench.view
        with suppress(Invalid):
            self.custodian.receive(sender, message)
        return [answer for _, answer in self.flush()]


class Bench:
    def __init__(self):
        self.chain, self.task = start_task()
        self.session, terms = self.task.terms.session, self.task.terms
        self.test = tuple(cut_standing_data()[1][it] for it in DataSplit(terms.definition, terms.seed).test)
        self.client = Node(self, CLIENT)
        self.custodians = {node: Node(self, KEYS[node]) for node in self.task.custodians}

    @property
    def view(self):
        return wire.View(self.chain.head, (), (), (), (), (self.task,), (), (), (), (), 2, (), ())

    def deposit(self, fragments=None, count=5):
        ciphertext, shares = make_deposit(self.client.context, self.task, fragments or self.test)
        for node, custodian in list(self.custodians.items())[:count]:
            asked = custodian.answer(CLIENT.node, wire.EscrowShare(self.session, shares[node]))
            assert asked == [wire.WantCiphertext(self.session)]
            receipt = custodian.answer(CLIENT.node, wire.EscrowCiphertext(self.session, ciphertext))
            assert receipt == [wire.Receipt(self.session)]
        return ciphertext, shares

    def evaluate(self, keys=JUDGE, tamper=lambda node, message: message):
        """Whether the evaluator gets the rows, its conclusion so far, and all that it has asked for."""
        evaluation = EvaluationRound(0, (keys.node,), 1 << 60)
        self.task = replace(self.task, phase="evaluating", evaluation=evaluation)
        node, asked = self.custodians.get(keys.node) or Node(self, keys), []
        session = EvaluatorSession(node.context, node.link, self.task, node.custodian)
        for step in range(1, 12):
            node.context.now_ms = step * node.context.params.probe_ms // 2
            found = session.evaluate()
            for to, request in node.flush():
                asked.append((to, type(request)))
                for answer in self.custodians[to].answer(keys.node, request) if to in self.custodians else ():
                    with suppress(Invalid):
                        session.receive(to, tamper(to, answer))
        return session._test is not None, found and found[0].verdict, asked


@pytest.fixture
def bench():
    return Bench()


def count_requests(asked, kind):
    return sum(request is kind for _, request in asked)


def test_any_three_of_five_shares_decrypt_and_no_two(bench):
    ciphertext, signed = bench.deposit()
    shares = [it.body for it in signed.values()]
    assert sum(map(len, bench.test)) < len(ciphertext) <= compute_max_ciphertext_bytes(bench.task)
    assert all(open_deposit(three, ciphertext) == bench.test for three in combinations(shares, 3))
    for two in combinations(shares, 2):
        with pytest.raises(Invalid):
            open_deposit(two, ciphertext)


def test_an_evaluator_fetches_the_rows_once_and_not_from_the_client(bench):
    bench.deposit()
    has_rows, verdict, asked = bench.evaluate()
    assert (has_rows, verdict, count_requests(asked, wire.WantCiphertext)) == (True, None, 1)
    assert CLIENT.node not in dict(asked)


def test_a_custodian_who_evaluates_fetches_only_shares(bench):
    bench.deposit()
    has_rows, _, asked = bench.evaluate(HOLDERS[0])
    assert has_rows and not count_requests(asked, wire.WantCiphertext)


def test_the_client_is_asked_if_too_few_custodians_hold_anything(bench):
    bench.deposit(count=2)
    has_rows, verdict, asked = bench.evaluate()
    assert (has_rows, verdict) == (False, None)
    assert asked.index((CLIENT.node, wire.WantData)) < 16


@pytest.mark.parametrize("request_kind", [wire.WantShare, wire.WantCiphertext])
def test_nothing_is_released_before_the_round_or_to_others_than_its_members(bench, request_kind):
    bench.deposit()
    custodian, request = bench.custodians[HOLDERS[0].node], request_kind(bench.session)
    others = [MINERS[0].node, HOLDERS[1].node, *bench.task.list_seated("supervisor")]
    for phase in ("training", "evaluating"):
        bench.task = replace(bench.task, phase=phase)
        assert not any(custodian.answer(node, request) for node in (JUDGE.node, *others))
    bench.task = replace(bench.task, evaluation=EvaluationRound(0, (JUDGE.node,), 0))
    assert custodian.answer(JUDGE.node, request)
    assert not any(custodian.answer(node, request) for node in others)


@pytest.mark.parametrize("lie", ["value", "own signature", "another's share", "ciphertext"])
@pytest.mark.parametrize("liars", [slice(0, 2), slice(3, 5)])
def test_a_lying_minority_neither_stops_an_evaluator_nor_frames_the_client(bench, lie, liars):
    _, shares = bench.deposit()

    def tamper(node, message):
        if node not in bench.task.custodians[liars]:
            return message
        if isinstance(message, wire.EscrowCiphertext):
            return replace(message, data=message.data[::-1])
        false = replace(message.share.body, value=bytes(32))
        told = {
            "value": replace(message.share, body=false),
            "own signature": bench.custodians[node].context.sign(false),
            "another's share": shares[bench.task.custodians[2]],
        }
        return replace(message, share=told.get(lie, message.share))

    assert bench.evaluate(tamper=tamper)[:2] == (True, None)


def test_a_client_who_deposits_other_rows_gets_a_mismatch(bench):
    bench.deposit((bench.test[0][::-1], *bench.test[1:]))
    assert bench.evaluate()[:2] == (False, "test_mismatch")


def test_a_custodian_stores_only_what_the_client_signed_for_and_the_task_could_need(bench):
    ciphertext, shares = make_deposit(bench.client.context, bench.task, bench.test)
    (first, custodian), (second, other) = list(bench.custodians.items())[:2]
    assert not custodian.answer(CLIENT.node, wire.EscrowShare(bench.session, shares[second]))
    assert custodian.answer(CLIENT.node, wire.EscrowShare(bench.session, shares[first]))
    assert not custodian.answer(CLIENT.node, wire.EscrowCiphertext(bench.session, ciphertext[::-1]))
    large = bytes(compute_max_ciphertext_bytes(bench.task) + 1)
    share = bench.client.context.sign(replace(shares[second].body, ciphertext_hash=hash_bulk(large)))
    assert other.answer(CLIENT.node, wire.EscrowShare(bench.session, share))
    assert not other.answer(CLIENT.node, wire.EscrowCiphertext(bench.session, large))
    assert not CIPHERTEXTS.values(custodian.disk) and not CIPHERTEXTS.values(other.disk)


def test_custodians_keep_their_parts_through_a_power_cut_and_erase_them_when_the_task_closes(bench):
    bench.deposit()
    for custodian in bench.custodians.values():
        custodian.start()
    assert bench.evaluate()[0]
    bench.task = replace(bench.task, phase="closed")
    for node in bench.custodians.values():
        node.custodian.follow(bench.view)
        node.flush()
        assert not list(node.disk.scan(b""))


@pytest.mark.parametrize(
    ("supervisors", "custodians", "at_once", "in_the_end"),
    [
        (3, 5, True, True),
        (2, 5, False, True),
        (3, 4, False, True),
        (1, 5, False, False),
        (3, 3, False, False),
    ],
)
def test_the_hand_over_waits_for_enough_receipts(bench, supervisors, custodians, at_once, in_the_end):
    context, task = bench.client.context, bench.task
    hand_over = HandOver(context, b"job", lambda: bench.test)
    context.now_ms = 1
    for node in (
        *task.list_seated("supervisor")[:supervisors],
        MINERS[0].node,
        *task.custodians[:custodians],
    ):
        hand_over.take_receipt(task, node)
        hand_over.act(task)
    assert bool(HAND_OVERS.get(context.store, b"job")) == at_once
    context.now_ms += context.params.offline_ms
    hand_over.act(task)
    assert bool(HAND_OVERS.get(context.store, b"job")) == in_the_end


def test_the_client_gives_the_ciphertext_only_to_custodians(bench):
    hand_over = HandOver(bench.client.context, b"job", lambda: bench.test)
    for node in (*bench.task.list_workers(), HOLDERS[0].node):
        hand_over.serve_ciphertext(bench.task, node)
    assert [to for to, _ in bench.client.flush()] == [HOLDERS[0].node]
