"""What a supervisor keeps for others: in its store to survive restarts, and in the packet cache to serve."""

from collections.abc import Iterator

from actors.core import wire
from actors.core.context import Context
from actors.roles.participant.fetching import (
    SLOTS_PER_ANSWER,
    DataFetcher,
    compute_patience_ms,
    list_all_supervisors,
    list_weight_sources,
    open_standing_data,
    open_training_data,
)
from actors.roles.participant.link import ChainLink
from actors.roles.participant.role import SESSION_PREFIX
from actors.roles.participant.weights import fetch_weights, have_true_sizes
from chain.errors import Invalid
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import DataMismatch
from chain.storage import Table
from chain.task.history.slots import Slot
from chain.task.spec.data import DataManifest
from chain.task.spec.shards import count_needed_shards, make_shard


class DataStore:
    """A supervisor's copy or shard of a task's training data (the paper's "Data storage").

    It gets the data from the client, or else from other supervisors, checks it against the hashes on the
    chain, and serves it to those who ask.
    """

    def __init__(self, context: Context, link: ChainLink, task: TaskRecord) -> None:
        self._context, self._link, self._session = context, link, task.terms.session
        self._manifests = Table(SESSION_PREFIX + self._session + b"M", DataManifest)
        self._shards = Table(SESSION_PREFIX + self._session + b"D", bytes)
        self._askers: set[bytes] = set()
        self._has_mismatch = False
        # Whether the model's base weights are here and sound. No recording starts without, so a client that
        # withholds them cannot have miners voted absent.
        self.has_weights = False
        self._from_peers: DataFetcher | None = None
        self.manifest = self._manifests.get(context.store, b"")
        if task.is_standing:
            self.manifest = open_standing_data(context, task).manifest

    def follow(self, task: TaskRecord) -> None:
        context = self._context
        if task.phase != "closed":
            self._follow_weights(task)
        if self.manifest is not None or task.phase not in ("keying", "training"):
            return
        if self._has_mismatch and context.node not in task.data_mismatches:
            self._link.post(DataMismatch(task.id))
        turn = context.throttle(("reveal", self._session), compute_patience_ms(task))
        # A client may serve some supervisors only, or have left. So both it and the peers are asked in time.
        is_late = self._is_late(task)
        if turn > (2 if is_late else 0) and not self._has_mismatch:
            context.send([task.client], wire.WantData(self._session))
        if (turn > 2 or is_late) and self._from_peers is None:
            self._from_peers = DataFetcher(context, task)
        if self._from_peers:
            self._from_peers.act(task)

    def _is_late(self, task: TaskRecord) -> bool:
        """Whether the other supervisors have had their data for a while, so that the client may have left."""
        return (
            task.history is not None or self._context.node in list_all_supervisors(task)[task.supervisors :]
        )

    def _follow_weights(self, task: TaskRecord) -> None:
        if self.has_weights:
            return
        context = self._context
        # Once there is a history, the client may have left.
        sources = [*list_weight_sources(context, task), *([] if task.history else [task.client])]
        if not fetch_weights(context, task, sources if self._is_late(task) else [task.client, *sources]):
            return
        self.has_weights = have_true_sizes(context, task)
        if not self.has_weights and context.node not in task.data_mismatches:
            self._link.post(DataMismatch(task.id))

    def take_shard(self, task: TaskRecord, sender: bytes, shard: wire.Shard) -> None:
        if self._from_peers and (fragments := self._from_peers.receive(task, sender, shard)):
            self.take_fragments(task, fragments)

    def take_fragments(self, task: TaskRecord, fragments: tuple[bytes, ...]) -> None:
        # A fork may have taken back a recruit's seat, and with it the number of its shard.
        if self.manifest is not None or self._context.node not in list_all_supervisors(task):
            return
        try:
            self.manifest = open_training_data(task, fragments).manifest
        except Invalid:
            self._has_mismatch = True
            return
        self._from_peers = None
        needed = count_needed_shards(task.terms.definition, task.supervisors)
        shard = make_shard(fragments, needed, list_all_supervisors(task).index(self._context.node))
        self._shards.put(self._context.store, b"", shard)
        self._manifests.put(self._context.store, b"", self.manifest)
        for asker in sorted(self._askers):
            self.serve(asker)

    def serve(self, asker: bytes) -> None:
        context, key = self._context, self._session + b"data"
        if not context.is_cached(key):
            shard = self._shards.get(context.store, b"")
            if shard is None:
                self._askers.add(asker)
                return
            context.cache_packet(key, wire.Shard(self._session, shard))
        context.send_cached(asker, key)

    def discard(self) -> None:
        self.manifest = None
        self._manifests.delete(self._context.store, b"")
        self._shards.delete(self._context.store, b"")
        self._context.evict_packets(self._session + b"data")


class SlotStore:
    """A supervisor's copy of a task's sealed slots, which it serves to anyone in the task who is behind."""

    def __init__(self, context: Context, session: bytes) -> None:
        self._context, self._session = context, session
        self._slots = Table(SESSION_PREFIX + session + b"H", Slot)
        # The oldest slot that is kept, and the one that opened the present run.
        self._marks = Table(SESSION_PREFIX + session + b"K", tuple[int, int])
        self._oldest, self.opening = self._marks.get(context.store, b"") or (0, -1)

    def read(self, number: int) -> Slot | None:
        return self._slots.get(self._context.store, number.to_bytes(8, "big")) if number >= 0 else None

    def read_from(self, number: int) -> Iterator[Slot]:
        while slot := self.read(number):
            yield slot
            number += 1

    def add(self, slot: Slot, is_standing: bool) -> None:
        """Store the next slot.

        The standing task's past runs are dropped: each starts afresh, and its blocks carry their own proof.
        """
        number, store = slot.header.number, self._context.store
        if slot.task_state.run_first_slot == number + 1:
            if is_standing:
                self._context.erase(self._slots.prefix)
                self._context.evict_packets(self._session)
                self._oldest = number
            self.opening = number
            self._marks.put(store, b"", (self._oldest, self.opening))
        self._slots.put(store, number.to_bytes(8, "big"), slot)

    def serve(self, asker: bytes, first: int) -> None:
        context, first = self._context, max(first, self._oldest)
        for number in range(first, first + SLOTS_PER_ANSWER):
            if not context.is_cached(self._name(number)):
                slot = self.read(number)
                if slot is None:
                    return
                context.cache_packet(self._name(number), wire.SlotData(self._session, slot))
            context.send_cached(asker, self._name(number))

    def _name(self, number: int) -> bytes:
        return self._session + b"slot" + number.to_bytes(8, "big")
