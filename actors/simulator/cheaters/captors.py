"""A stranger who holds two of a task's three supervisors, and with them the committee's key.

One of its supervisors does the forging, with the keys of both. A scenario's script hands them over.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from actors.core import wire
from actors.core.context import RoleSetup
from actors.roles.miner.session import MinerSession
from actors.roles.supervisor.role import Supervisor
from actors.simulator.cheaters.idlers import IdleSupervisor
from actors.simulator.cheaters.overrides import CustomisedMiner
from chain.codec import ZERO_HASH
from chain.crypto import bls, dkg
from chain.crypto.hashes import hash_of
from chain.crypto.keys import Keys
from chain.crypto.signed import sign
from chain.crypto.threshold import combine, compute_threshold
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import MessageHistory
from chain.task.history.events import Motion, Resolution, SlotVote
from chain.task.history.history import History
from chain.task.history.notarising import SlotOutline
from chain.task.history.recording import compose_slot, outline_slot
from chain.task.history.slots import Seal, SlotEntry, SlotHeader, SlotSummary, compute_entries_root
from chain.task.history.task_state import LivenessRecord, Offence, TaskState, make_initial_task_state
from chain.task.history.unchecked_work import note_unchecked
from chain.task.spec.schedule import count_paid_iterations

_VERSIONS_PER_SLOT = 3
_FALSE_OFFENCES: tuple[Offence, ...] = ("absence", "false_iteration", "equivocation")


def _outline(
    task: TaskRecord, previous: SlotSummary | None, task_state: TaskState, entries: Sequence[SlotEntry] = ()
) -> SlotOutline:
    """A slot of the first committee that has no body."""
    last = previous.seal.header if previous else None
    number, parent = (last.number + 1, last.hash) if last else (0, ZERO_HASH)
    contents = (compute_entries_root(entries), len(entries), task_state.hash)
    header = SlotHeader(task.terms.session, number, parent, 0, ZERO_HASH, ZERO_HASH, *contents)
    return SlotOutline(header, task_state, tuple(entries), previous, (), (), ())


class Captor(Supervisor):
    """Seals whatever `forge` yields with the first committee's key, if the notaries countersign it."""

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        # The keys of its two supervisors, and the ID of its miner.
        self.gang: Sequence[Keys] = ()
        self.miner = b""
        self.asked: dict[bytes, SlotOutline] = {}
        self.sealed: list[SlotSummary] = []
        self._shares: dict[bytes, dict[int, bytes]] = defaultdict(dict)
        self._start_ms = 0

    @abstractmethod
    def forge(self, task: TaskRecord) -> Iterator[SlotOutline]:
        """The slots that it wants sealed now. One that it has asked for is not asked for again."""

    def use(self, task: TaskRecord, summary: SlotSummary) -> None:
        self.link.post(MessageHistory(task.id, summary.seal))

    def _find_task(self) -> TaskRecord | None:
        tasks = (session.task for session in self.sessions.values())
        return next((it for it in tasks if it.phase == "training" and not it.is_standing), None)

    def _list_notaries(self, task: TaskRecord) -> tuple[bytes, ...]:
        notaries = self.notary.find_notaries(task)
        return notaries.members if notaries else ()

    def act(self) -> None:
        super().act()
        context, task = self.context, self._find_task()
        if task is None or not self.gang:
            return
        # A notary may hear later than this node that the task trains.
        self._start_ms = self._start_ms or context.now_ms + context.params.probe_ms
        for outline in self.forge(task) if context.has_reached(self._start_ms) else ():
            if outline.header.hash not in self.asked:
                self._ask(task, outline)

    def _ask(self, task: TaskRecord, outline: SlotOutline) -> None:
        context, header = self.context, outline.header
        self.asked[header.hash] = outline
        # Each in a view of its own, so that no two of its votes conflict.
        vote = SlotVote(header.session, header.number, 1_000 + len(self.asked), "commit", header.hash)
        commits = tuple(sign(keys, context.network, vote) for keys in self.gang)
        request = wire.WantCountersignature(header.session, task.id, outline, commits)
        context.send(self._list_notaries(task), request)

    def receive(self, sender: bytes, message: wire.Message) -> None:
        if not (isinstance(message, wire.Countersignature) and message.hash in self.asked):
            super().receive(sender, message)
            return
        task = self._find_task()
        if task is None:
            return
        notaries, shares = self._list_notaries(task), self._shares[message.hash]
        shares[notaries.index(sender)] = message.signature
        if len(shares) == compute_threshold(len(notaries)):
            outline = self.asked[message.hash]
            beacon = bls.add_signatures([self._sign(task, message.hash), combine(shares, len(shares))])
            self.sealed.append(SlotSummary(Seal(outline.header, beacon, outline.task_state), outline.entries))
            self.use(task, self.sealed[-1])

    def _sign(self, task: TaskRecord, slot_hash: bytes) -> bytes:
        members, deals, shares = task.ceremonies[0].members, task.ceremonies[0].deals, {}
        for keys in self.gang:
            secret = sum(dkg.open_share(keys, members, dealer, deal) for dealer, deal in deals) % bls.ORDER
            shares[members.index(keys.node)] = bls.sign(secret, slot_hash)
        return combine(shares, len(shares))


class Slanderer(Captor, IdleSupervisor):
    """Records nothing, and seals an offence for every seat but its own."""

    def forge(self, task: TaskRecord) -> Iterator[SlotOutline]:
        start, gang = make_initial_task_state(task.terms), [keys.node for keys in self.gang]
        if self.asked or start.work_log is None:
            return
        members = (
            replace(member, offence=_FALSE_OFFENCES[index % len(_FALSE_OFFENCES)], kept=0)
            for index, member in enumerate(start.members)
        )
        peers = (LivenessRecord(it, offence="absence") for it in task.committees[0].members if it not in gang)
        slander = replace(start, members=tuple(members), liveness_records=tuple(peers)).with_work(
            auditors=tuple(replace(auditor, is_dropped=True) for auditor in start.work_log.auditors)
        )
        yield _outline(task, None, note_unchecked(start, slander, ()))


class JunkRecorder(Captor, IdleSupervisor):
    """Records the whole budget for its miner, who trained none of it, and then calls all that checked."""

    def forge(self, task: TaskRecord) -> Iterator[SlotOutline]:
        if self.sealed:
            yield _outline(task, self.sealed[0], self.sealed[0].seal.task_state.with_work(unchecked=()))
        if self.asked:
            return
        start, budget = make_initial_task_state(task.terms), count_paid_iterations(task.terms)
        members = tuple(replace(it, recorded=budget if it.node == self.miner else 0) for it in start.members)
        junk = replace(start, members=members).with_work(entries=tuple(it.recorded for it in members))
        entries = [SlotEntry(self.miner, number, hash_of("junk", number)) for number in range(budget)]
        yield _outline(task, None, note_unchecked(start, junk, ()), entries)


class Usurper(Captor):
    """Has its own two supervisors expelled. Once replaced, it removes the miners with the old key."""

    def forge(self, task: TaskRecord) -> Iterator[SlotOutline]:
        recorder = self.sessions[task.terms.session].recorder
        history = recorder.history if recorder else None
        if history is None or history.last is None or history.task_state.ending:
            return
        if history.committee == 0:
            self._resign(task, history)
        elif all(outline.header.number < history.next_number for outline in self.asked.values()):
            outline = outline_slot(history, compose_slot(history, task.committees, (), ()))
            members = tuple(replace(it, offence="absence", kept=0) for it in outline.task_state.members)
            task_state = replace(outline.task_state, members=members)
            header = replace(outline.header, committee=0, task_state_hash=task_state.hash)
            yield replace(outline, header=header, task_state=task_state)

    def _resign(self, task: TaskRecord, history: History) -> None:
        context, session = self.context, task.terms.session
        staying = [keys.node for keys in self.gang if not history.task_state.find_offence(keys.node)]
        for node in staying if staying and context.throttle("resign", context.params.probe_ms) else ():
            motion = Motion(session, "expel", node, history.next_number)
            resolution = Resolution(session, tuple(sign(keys, context.network, motion) for keys in self.gang))
            context.send(task.committees[0].members, wire.Events(session, (context.sign(resolution),)))


class BeaconGrinder(Captor):
    """Records honestly. Once it has seen a slot's beacon, it wants others for the same entries."""

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self._drafted: dict[bytes, SlotOutline] = {}

    def forge(self, task: TaskRecord) -> Iterator[SlotOutline]:
        recorder = self.sessions[task.terms.session].recorder
        if recorder is None or recorder.agreement is None:
            return
        history = recorder.history
        for slot_hash in recorder.agreement.drafts.keys() - self._drafted.keys():
            self._drafted[slot_hash] = outline_slot(history, recorder.agreement.drafts[slot_hash])
        true = self._drafted.pop(history.last.header.hash, None) if history.last else None
        if true and true.entries:
            # Notaries never see a body, so each of these is as good to them as the true slot.
            for version in range(_VERSIONS_PER_SLOT):
                yield replace(true, header=replace(true.header, body_hash=hash_of("version", version)))

    def use(self, task: TaskRecord, summary: SlotSummary) -> None:
        self.context.send([self.miner], wire.SlotSealed(task.terms.session, summary))


class _RedrawingSession(MinerSession):
    """Tries its nonces with every beacon that it is shown, even for a slot that it has dealt with."""

    def receive(self, sender: bytes, message: wire.InSession) -> None:
        if isinstance(message, wire.SlotSealed) and message.summary.seal.header.number < self._next_slot:
            own = [entry for entry in message.summary.entries if entry.miner == self.context.node]
            if own and self.trainer:
                self.block_producer.draw(self.trainer, message.summary, own)
        super().receive(sender, message)


class RedrawingMiner(CustomisedMiner):
    """The miner for whom a `BeaconGrinder` grinds."""

    cheating_session = _RedrawingSession
