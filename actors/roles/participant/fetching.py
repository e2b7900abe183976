"""Fetching a task's training data and its history from its supervisors."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import combinations, islice

from actors.core import wire
from actors.core.context import Context
from actors.roles.participant.weights import fetch_weights
from chain.crypto.hashes import as_number
from chain.errors import Invalid
from chain.ledger.types.task_record import TaskRecord
from chain.task.history.slots import Slot
from chain.task.spec.data import DataSplit, TrainingData
from chain.task.spec.shards import count_needed_shards, join_shards
from chain.work import ReadWeight, read_no_weight

SLOTS_PER_ANSWER = 32
_MAX_COMBINATIONS = 64


def list_all_supervisors(task: TaskRecord) -> list[bytes]:
    """Everyone who has been a supervisor of the task, in the order of their seats and so of their shards."""
    seated = [seat.node for seat in task.seats if seat.role == "supervisor"]
    return seated or list(task.standing_supervisors)


def pick_supervisors(context: Context, task: TaskRecord, turn: int, count: int = 1) -> list[bytes]:
    """Whom to ask. Nodes begin at different supervisors to spread the load, and move on with each `turn`."""
    others = [node for node in list_all_supervisors(task) if node != context.node]
    first = as_number(context.node) + turn
    return [others[(first + place) % len(others)] for place in range(count)]


def list_weight_sources(context: Context, task: TaskRecord) -> list[bytes]:
    """The supervisors, those who still serve first.

    Only they ask the client, whose line may be a laptop's. No training begins before they have the weights.
    """
    others = dict.fromkeys(pick_supervisors(context, task, 0, len(list_all_supervisors(task))))
    serving = task.list_seated("supervisor")
    return sorted(others, key=lambda node: node not in serving)


def open_training_data(
    task: TaskRecord, fragments: Sequence[bytes], read_weight: ReadWeight = read_no_weight
) -> TrainingData:
    definition = task.terms.definition
    return TrainingData(definition, DataSplit(definition, task.terms.seed), fragments, read_weight)


def open_standing_data(context: Context, task: TaskRecord) -> TrainingData:
    split = DataSplit(task.terms.definition, task.terms.seed)
    return open_training_data(task, [context.setup.standing_fragments[index] for index in split.training])


def compute_patience_ms(task: TaskRecord) -> int:
    """How long to wait for data before asking again: longer for more of it."""
    definition = task.terms.definition
    return 400 + definition.data.rows * definition.row_bytes // 50_000


class DataFetcher:
    """Gets a task's training data from its supervisors, as whole copies or as shards.

    It is checked against the hashes on the chain, so no supervisor can pass off false data.
    """

    def __init__(self, context: Context, task: TaskRecord) -> None:
        self._context = context
        self._shards: dict[int, bytes] = {}
        self._data = open_standing_data(context, task) if task.is_standing else None
        self._has_weights = task.is_standing

    @property
    def data(self) -> TrainingData | None:
        """None until both the rows and the model's base weights are here."""
        return self._data if self._has_weights else None

    def act(self, task: TaskRecord) -> None:
        session = task.terms.session
        if not self._has_weights:
            self._has_weights = fetch_weights(self._context, task, list_weight_sources(self._context, task))
        if self._data is None and (
            turn := self._context.throttle(("data", session), compute_patience_ms(task))
        ):
            needed = count_needed_shards(task.terms.definition, task.supervisors)
            self._context.send(pick_supervisors(self._context, task, turn, needed), wire.WantData(session))

    def receive(self, task: TaskRecord, sender: bytes, shard: wire.Shard) -> tuple[bytes, ...] | None:
        """Returns the fragments, if this shard completes them."""
        supervisors = list_all_supervisors(task)
        if self._data is not None or sender not in supervisors:
            return None
        number = supervisors.index(sender)
        self._shards.pop(number, None)
        needed = count_needed_shards(task.terms.definition, task.supervisors)
        # A false shard does not show which one it is, so the new one is tried with each choice of the others.
        for others in islice(combinations(self._shards.items(), needed - 1), _MAX_COMBINATIONS):
            with suppress(Invalid):
                fragments = join_shards(dict([*others, (number, shard.data)]))
                self._data, self._shards = open_training_data(task, fragments, self._context.weights.read), {}
                return fragments
        self._shards[number] = shard.data
        return None


class SlotFetcher:
    """Gets a task's sealed slots from its supervisors, and hands them to `take` in order.

    It stays with one supervisor for as long as that one has answers.
    """

    def __init__(self, context: Context, take: Callable[[Slot], None], find_next: Callable[[], int]) -> None:
        self._context, self._take, self._find_next = context, take, find_next
        self._early: dict[int, Slot] = {}
        self._turn = 0
        self._asked_from = -1

    def ask(self, task: TaskRecord, interval_ms: int) -> None:
        first, session = self._find_next(), task.terms.session
        has_more = self._asked_from >= 0 and first >= self._asked_from + SLOTS_PER_ANSWER
        if self._context.throttle(("slots", session), interval_ms) or has_more:
            self._turn += first == self._asked_from
            self._asked_from = first
            self._context.send(
                pick_supervisors(self._context, task, self._turn), wire.WantSlots(session, first)
            )

    def receive(self, task: TaskRecord, slot: Slot) -> None:
        if self._find_next() <= slot.header.number < self._find_next() + 2 * SLOTS_PER_ANSWER:
            slot.check(task.terms.session, task.committees)
            self._early[slot.header.number] = slot
        while following := self._early.pop(self._find_next(), None):
            self._take(following)
        self._early = {number: slot for number, slot in self._early.items() if number > self._find_next()}
