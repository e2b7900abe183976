"""Writes a task's history by hand: messages that obey the rules, with no training behind them."""

from functools import cache

from msgspec.structs import replace

from actors.roles.founding import cut_standing_data, define_standing_task
from chain.codec import ZERO_HASH
from chain.crypto import bls
from chain.crypto.hashes import hash_bulk, hash_of
from chain.crypto.keys import Keys
from chain.crypto.signed import sign
from chain.errors import Invalid
from chain.params import LOCAL
from chain.task.history.events import AuditReport, Finding, Motion, Resolution, Suspicion
from chain.task.history.history import History
from chain.task.history.messages import Iteration, ItRes, MessageSpan, compute_nonce
from chain.task.history.notarising import LedgerFacts, check_outline
from chain.task.history.recording import add_event, compose_slot, outline_slot
from chain.task.spec.assignment import Assignment, Budget, Committee
from chain.task.spec.data import DataSplit, TrainingData
from chain.task.spec.definition import Holdout, StopRule
from chain.work.numerics.state import StateHashes

NETWORK = hash_of("network")
PRECURSOR = hash_of("precursor")
GROUP_SECRET = 7


@cache
def make_keys(role, count):
    return sorted((Keys(hash_of(role, index)) for index in range(count)), key=lambda keys: keys.node)


def make_assignment(miners=3, auditors=3, **changes):
    """By default an epoch has 24 steps."""
    settings = {
        "batch_size": 64,
        "stop": StopRule(10),
        "test_fraction_ppm": 100_000,
        "validation": Holdout(80_000),
    }
    definition = replace(define_standing_task(), miners=miners, **{**settings, **changes})
    nodes = (tuple(it.node for it in make_keys(*pair)) for pair in (("miner", miners), ("auditor", auditors)))
    return Assignment(hash_of("task"), definition, hash_of("seed"), *nodes)


@cache
def open_data(assignment):
    split = DataSplit(assignment.definition, assignment.seed)
    return TrainingData(assignment.definition, split, [cut_standing_data()[1][it] for it in split.training])


class Scribe:
    def __init__(self, params=LOCAL, auditors=3, is_standing=False, budget=None, **changes):
        """With a `budget` of iterations, the notaries' checks must pass every slot that it seals."""
        self.client, self.spare_auditors = make_keys("client", 1)[0], make_keys("spare auditor", 2)
        funding = Budget(self.client.node, budget) if budget else is_standing
        self.assignment = replace(make_assignment(auditors=auditors, **changes), funding=funding)
        self.session = self.assignment.session
        self.miners, self.auditors = make_keys("miner", 3), make_keys("auditor", auditors)
        self.supervisors = make_keys("supervisor", 4)
        members = tuple(keys.node for keys in self.supervisors)
        self.committees = [Committee(members, bls.public_key(GROUP_SECRET))]
        self.history = History(NETWORK, params, self.assignment, open_data(self.assignment).manifest, None)
        self.slots = []

    @property
    def task_state(self):
        return self.history.task_state

    @property
    def facts(self):
        miners = [keys.node for keys in self.miners]
        auditors = [keys.node for keys in (*self.auditors, *self.spare_auditors)]
        return LedgerFacts(NETWORK, self.history.params, self.assignment, self.committees, miners, auditors)

    def outline(self, messages=(), events=()):
        return outline_slot(self.history, compose_slot(self.history, self.committees, messages, events))

    def write(self, miner, after=None, score=0.5, message_map=b"", **changes):
        """The miner's next message, after its last recorded one unless told otherwise."""
        history, keys = self.history, self.miners[miner]
        head = after.signed if after else history.find_track(miner).head
        miners, schedule = self.task_state.list_shares(), history.schedule
        step = self.task_state.find_next_step(schedule, self.task_state.roster, keys.node, head)
        body = Iteration(
            version=1,
            session=self.session,
            run=self.task_state.run,
            number=head.body.number + 1 if head else 0,
            previous=head.id if head else ZERO_HASH,
            roster=self.task_state.roster,
            step=step,
            batch_hash=history.manifest.batch_hashes[schedule.find_batch(miners, step)],
            applied=(),
            map_hash=hash_bulk(message_map),
            loss=1.0,
            accuracy=0.5,
            validation=score if schedule.is_validated(miners, keys.node, step) else None,
            divergence="",
            started_ms=0,
            finished_ms=0,
            end=StateHashes(ZERO_HASH, ZERO_HASH, ZERO_HASH),
            nonce=compute_nonce(PRECURSOR),
            zero_nonce_block=ZERO_HASH,
        )
        return ItRes(sign(keys, NETWORK, replace(body, **changes)), message_map)

    def write_many(self, miner, count, **changes):
        messages = []
        for _ in range(count):
            messages.append(self.write(miner, messages[-1] if messages else None, **changes))
        return messages

    def seal(self, messages=(), events=()):
        draft = compose_slot(self.history, self.committees, messages, events)
        assert len(draft.body.events) == len(events)
        if self.assignment.budget:
            check_outline(self.facts, outline_slot(self.history, draft))
        self.slots.append(draft.seal(bls.sign(GROUP_SECRET, draft.header.hash)))
        self.history = draft.history
        return self.slots[-1]

    def seal_epoch(self, scores=(0.5, 0.5, 0.5)):
        size, messages = self.history.schedule.epoch_steps, []
        for miner, score in enumerate(scores):
            own = self.write_many(miner, size // 3 + 1, score=score)
            messages += [it for it in own if it.signed.body.step // size == self.task_state.epochs_done]
        self.seal(messages)

    def resolve(self, kind, node, voters=3, slot=None):
        motion = Motion(self.session, kind, node, self.history.next_number if slot is None else slot)
        motions = tuple(sign(keys, NETWORK, motion) for keys in self.supervisors[:voters])
        return sign(self.supervisors[0], NETWORK, Resolution(self.session, motions))

    def find(self, auditor, first_false):
        precursor = PRECURSOR if first_false is None else None
        finding = Finding(self.session, self.task_state.inquiries[0].tip, first_false, precursor)
        return sign([*self.auditors, *self.spare_auditors][auditor], NETWORK, finding)

    def recruit(self):
        """Admit a fourth miner."""
        self.miners = [*self.miners, *make_keys("recruit", 1)]
        self.seal(events=[self.resolve("online", self.miners[3].node)])

    def suspect(self, message, cause="krum", supervisor=0):
        return sign(self.supervisors[supervisor], NETWORK, Suspicion(self.session, message.signed.id, cause))

    def report(self, message_id, precursor=PRECURSOR):
        """The report of the auditor who was asked."""
        auditor = next(keys for keys in self.auditors if keys.node == self.history.awaited_audits[message_id])
        return sign(auditor, NETWORK, AuditReport(self.session, message_id, precursor))

    def convict(self, message):
        """The auditors find that this is its author's first false iteration."""
        self.seal(events=[self.suspect(message)])
        self.seal(events=[self.find(auditor, message.signed.body.number) for auditor in (0, 1)])

    def finish_run(self):
        """Answer the audits that are awaited, in a slot without entries."""
        return self.seal(events=[self.report(message_id) for message_id in self.history.awaited_audits])

    def refusal(self, event):
        return find_reason(add_event, self.history.fork(), self.committees, event)


def find_reason(rule, *arguments):
    try:
        rule(*arguments)
    except Invalid as error:
        return error.reason
    return None


def forge(signed):
    """The same body in the same signer's name, but signed by someone else."""
    return replace(signed, signature=sign(make_keys("forger", 1)[0], NETWORK, signed.body).signature)


def alter(message, keys, **changes):
    """The message as its author would have signed it with these fields."""
    return replace(message, signed=sign(keys, NETWORK, replace(message.signed.body, **changes)))


def span_of(member, messages, is_undone=False):
    first, last = messages[0].signed, messages[-1].signed
    return MessageSpan(member, first.body.number, last.body.number + 1, last.id, is_undone)
