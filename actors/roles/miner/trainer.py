"""A miner's own iterations in one run: computing them, signing them, and proving them later."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

from actors.core.context import Context
from actors.roles.miner.log import MessageLog
from chain.codec import ZERO_HASH, Record
from chain.crypto.hashes import hash_bulk
from chain.storage import Table
from chain.task.audit.evidence import Evidence
from chain.task.audit.replay import TrainingRun, collect_applied
from chain.task.history.messages import (
    MAX_APPLIED,
    Iteration,
    ItRes,
    MessageSpan,
    SignedIteration,
    compute_nonce,
)
from chain.task.history.slots import SlotSummary
from chain.task.history.task_state import TaskState
from chain.task.spec.assignment import Assignment, count_nonces
from chain.task.spec.data import TrainingData, encode_rows
from chain.work import IterationResult, MinerState, Rows, StateBytes

# A snapshot here is a copy of the miner's state in memory. A spot check or a verification comes only after
# its slot is sealed, and the state that it needs is computed again from the snapshot before it. When slots
# lag and the snapshots outgrow their memory, the gap between them widens up to this many iterations.
_MAX_SNAPSHOT_GAP = 8
# From this many operations for each weight, copying every state costs less than computing some again.
_CHEAP_COPY_OPERATIONS = 256
# The most iterations that a miner may be ahead of the sealed history.
MAX_UNSEALED = 2_048
# A message names each peer whose messages it applied, and goes to every peer. So that the traffic does not
# grow with the square of the miners, an iteration takes only the peers from whom most is waiting.
MAX_PEERS_APPLIED = 20
_SNAPSHOT_BYTES = 256 << 20
_SAVE_INTERVAL_MS = 5_000
# Storing a state waits for the disk, so a large one is stored less often.
_SAVED_BYTES_PER_MS = 8_000


class SavedState(Record, frozen=True):
    """A miner's state after its first `count` iterations, stored so that a restart repeats only the rest."""

    count: int
    state: StateBytes


@dataclass(frozen=True)
class UnsignedIteration:
    """An iteration that lacks only its finishing time, its zero-nonce block and its signature."""

    roster: int
    step: int
    batch: int
    spans: tuple[MessageSpan, ...]
    outcome: IterationResult
    validation: float | None
    started_ms: int


class Trainer:
    """A miner's training loop for one run.

    It holds the miner's state, turns each step into a signed IT_RES message, and keeps snapshots from which
    it can give evidence for any iteration that is not yet sealed.
    """

    def __init__(
        self,
        context: Context,
        assignment: Assignment,
        data: TrainingData,
        task_state: TaskState,
        log: MessageLog,
        prefix: bytes,
        inherited: Sequence[ItRes] = (),
    ) -> None:
        self.context, self.assignment, self.data, self.log = context, assignment, data, log
        self.run = TrainingRun(
            assignment, data.manifest.scaling, task_state.run, None, data.read_weight, inherited
        )
        self.member = task_state.indices[context.node]
        self.nonces_earned = count_nonces(context.params, assignment.definition)
        self._saved = Table(prefix, SavedState)
        self._saved_ms = context.now_ms
        # The state before an iteration, by that iteration's number.
        self._snapshots: dict[int, StateBytes] = {}
        # How many of each peer's messages are in the tally, by the peer's index.
        self._applied: dict[int, int] = {}
        config = assignment.definition.config
        # A tally's entry takes 5 bytes at most, and the residual's and each average's take 4.
        state_bytes = (9 + 4 * config.optimizer.average_count) * config.parameter_count
        self._save_interval_ms = max(_SAVE_INTERVAL_MS, state_bytes // _SAVED_BYTES_PER_MS)
        self._max_snapshots = max(_SNAPSHOT_BYTES // state_bytes, 8)
        self.max_unsealed = min(self._max_snapshots * _MAX_SNAPSHOT_GAP, MAX_UNSEALED)
        self.state = self._recover(task_state)

    @cached_property
    def snapshot_gap(self) -> int:
        config, rows = self.run.definition.config, self.run.definition.batch_size
        return 1 if rows * config.row_operations >= _CHEAP_COPY_OPERATIONS * config.parameter_count else 2

    @property
    def count(self) -> int:
        return len(self.log.chains[self.context.node])

    @property
    def head(self) -> SignedIteration | None:
        return self.log.heads.get(self.context.node)

    def _recover(self, task_state: TaskState) -> MinerState:
        """Rebuild the state after a restart, by repeating what was signed since the last saved state.

        None of it is signed anew: two messages for one iteration would convict this miner of equivocation.
        """
        saved = self._saved.get(self.context.store, b"")
        state = self.run.engine.load_state(saved.state) if saved else self.run.engine.initial_state()
        for number in range(self.count):
            message = self.log.read(self.context.node, number).signed
            self._note_applied(message.body.applied)
            if number >= (saved.count if saved else 0):
                if number >= self.count - self.max_unsealed:
                    self._keep_snapshot(number, state)
                self._prepare_repeat(task_state, message)(state)
        return state

    def _note_applied(self, spans: tuple[MessageSpan, ...]) -> None:
        for span in spans:
            self._applied[span.member] = span.count_after

    def _keep_snapshot(self, number: int, state: MinerState) -> None:
        if number % self.snapshot_gap == 0 or not self._snapshots:
            self._snapshots[number] = self.run.engine.dump_state(state)
        if len(self._snapshots) > self._max_snapshots:
            spare = (kept for kept in islice(self._snapshots, 1, None) if kept % _MAX_SNAPSHOT_GAP)
            # Odd numbers go first, then odd multiples of two, so the gaps widen evenly.
            self._snapshots.pop(min(spare, key=lambda kept: kept & -kept, default=-1), None)

    def forget_before(self, number: int) -> None:
        """Drop the snapshots that only iterations before `number` need.

        Now and then, store the next one.
        """
        keep_from = max((kept for kept in self._snapshots if kept <= number), default=0)
        self._snapshots = {kept: state for kept, state in self._snapshots.items() if kept >= keep_from}
        if keep_from and self.context.now_ms >= self._saved_ms + self._save_interval_ms:
            self._saved.put(self.context.store, b"", SavedState(keep_from, self._snapshots[keep_from]))
            self._saved_ms = self.context.now_ms

    def choose_spans(self, task_state: TaskState) -> tuple[MessageSpan, ...]:
        """Choose the peers' messages for the next iteration: all that have arrived, up to the limits.

        Any that were applied but that a removed miner does not keep are undone.
        """
        gaps = {}
        for index, member in enumerate(task_state.members):
            arrived = len(self.log.chains[member.node])
            wanted = arrived if member.kept is None else min(arrived, member.kept)
            if index != self.member and (gap := wanted - self._applied.get(index, 0)):
                gaps[index] = gap
        # A recruit's first iteration has the whole history to catch up on.
        peers, budget = (MAX_PEERS_APPLIED, MAX_APPLIED) if self.count else (len(gaps), 1 << 32)
        spans = []
        for index in sorted(sorted(gaps, key=lambda it: -abs(gaps[it]))[:peers]):
            held, count = self._applied.get(index, 0), min(abs(gaps[index]), budget)
            start, stop = (held, held + count) if gaps[index] > 0 else (held - count, held)
            if count:
                tip = self.log.chains[task_state.members[index].node][stop - 1]
                spans.append(MessageSpan(index, start, stop, tip, is_undone=gaps[index] < 0))
                budget -= count
        return tuple(spans)

    def compute(self, task_state: TaskState, step: int) -> UnsignedIteration:
        schedule, miners = self.run.schedule, task_state.list_shares()
        batch, spans = schedule.find_batch(miners, step), self.choose_spans(task_state)
        self._keep_snapshot(self.count, self.state)
        outcome = self.iterate(task_state, step, self.data.batches[batch], spans)
        is_validated = schedule.is_validated(miners, self.context.node, step) and not outcome.divergence
        validation = self.run.validate(self.state, self.data) if is_validated else None
        return UnsignedIteration(
            task_state.roster, step, batch, spans, outcome, validation, self.context.now_ms
        )

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        position = self.run.make_position(self.member, self.count, step)
        return self.run.iterate(self.state, batch, *collect_applied(task_state, spans, self.log), position)

    def describe(self, computed: UnsignedIteration, zero_nonce_block: bytes) -> Iteration:
        outcome, head = computed.outcome, self.head
        return Iteration(
            version=1,
            session=self.assignment.session,
            run=self.run.number,
            number=self.count,
            previous=head.id if head else ZERO_HASH,
            roster=computed.roster,
            step=computed.step,
            batch_hash=self.data.manifest.batch_hashes[computed.batch],
            applied=computed.spans,
            map_hash=hash_bulk(outcome.message_map),
            loss=outcome.loss,
            accuracy=outcome.accuracy,
            validation=computed.validation,
            divergence=outcome.divergence,
            started_ms=computed.started_ms,
            finished_ms=self.context.now_ms,
            end=outcome.end,
            nonce=compute_nonce(outcome.precursor),
            zero_nonce_block=zero_nonce_block,
        )

    def announce(self, computed: UnsignedIteration, zero_nonce_block: bytes) -> ItRes:
        signed = self.context.sign(self.describe(computed, zero_nonce_block))
        message = ItRes.compress(signed, computed.outcome.message_map)
        self.log.add(message)
        self._note_applied(computed.spans)
        return message

    def _find_batch(self, task_state: TaskState, message: SignedIteration) -> Rows:
        return self.data.batches[
            self.run.schedule.find_batch(task_state.list_shares(message.body.roster), message.body.step)
        ]

    def _prepare_repeat(
        self, task_state: TaskState, message: SignedIteration
    ) -> Callable[[MinerState], None]:
        position = self.run.make_position(self.member, message.body.number, message.body.step)
        maps = self.run.list_maps(*collect_applied(task_state, message.body.applied, self.log), position)
        return partial(
            self.run.engine.repeat, batch=self._find_batch(task_state, message), peer_maps=maps, step=position
        )

    def prepare_evidence(self, slot: SlotSummary, number: int) -> Callable[[], Evidence] | None:
        """Return a function that makes the evidence for one of this miner's iterations.

        The costly part waits for that call, which works even once the log and the snapshot are gone. It
        returns None if the state is no longer at hand, or the evidence would be too large. Auditors then
        rebuild the state from the history.
        """
        start = max((kept for kept in self._snapshots if kept <= number), default=None)
        if start is None:
            return None
        node, task_state, snapshot = self.context.node, slot.seal.task_state, self._snapshots[start]
        message = self.log.read(node, number).signed
        peers, undone = collect_applied(task_state, message.body.applied, self.log)
        if len(peers) + len(undone) > MAX_APPLIED:
            return None
        previous = self.log.read(node, number - 1).signed if number else None
        repeats = [
            self._prepare_repeat(task_state, self.log.read(node, it).signed) for it in range(start, number)
        ]

        def make_evidence() -> Evidence:
            batch, stored = (
                encode_rows(self._find_batch(task_state, message)),
                self._advance(snapshot, repeats),
            )
            return Evidence(slot, self.data.manifest, previous, message, (*peers, *undone), batch, stored)

        return make_evidence

    def _advance(self, snapshot: StateBytes, repeats: list[Callable[[MinerState], None]]) -> StateBytes:
        if not repeats:
            return snapshot
        state = self.run.engine.load_state(snapshot)
        for repeat in repeats:
            repeat(state)
        return self.run.engine.dump_state(state)
