"""What an onlooker sees of a run: the chain, the sealed slots, and a timeline of both."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from actors.core import wire
from actors.core.context import CachePacket, Effect, Send
from actors.simulator.packet_filter import read_as
from actors.simulator.world import START_MS, Host, World
from chain.ledger.state.tables import CLOSED_TASKS, HEAD, OPEN_TASKS
from chain.ledger.types.records import ChainHead
from chain.ledger.types.task_record import TaskRecord
from chain.task.audit.evidence import Evidence
from chain.task.history.slots import Slot
from chain.task.history.task_state import TaskState, make_initial_task_state


class EventLog:
    """Watches a world's packets and its best chain, and keeps what scenarios and invariants judge it by."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.timeline: list[tuple[float, str]] = []
        # Every version of each client task's record, by task. Slots are by session and number.
        self.records: dict[bytes, list[TaskRecord]] = defaultdict(list)
        self.slots: dict[bytes, dict[int, Slot]] = defaultdict(dict)
        # All that miners have shown to verifiers, by block.
        self.evidence: dict[bytes, list[Evidence]] = defaultdict(list)
        self._cached: set[bytes] = set()
        self._task_states: dict[bytes, TaskState] = {}
        self._tip = b""
        world.observers.append(self._observe)

    def note(self, text: str) -> None:
        self.timeline.append(((self._world.now_ms - START_MS) / 1_000, text))

    def find_best_replica(self) -> tuple[Host, ChainHead]:
        heads = ((host, HEAD.get(host.disk, b"")) for host in self._world.list_hosts("replica"))
        return max(((host, head) for host, head in heads if head), key=lambda pair: pair[1].work)

    def read_chain(self) -> None:
        host, head = self.find_best_replica()
        if head.tip.hash == self._tip:
            return
        self._tip = head.tip.hash
        for task in (*OPEN_TASKS.values(host.disk), *CLOSED_TASKS.values(host.disk)):
            if not task.is_standing:
                seen = self.records[task.id]
                for text in self._compare_records(seen[-1] if seen else None, task):
                    self.note(f"block {head.tip.height}: {text}")
                seen.append(task)
                if task.assignment:
                    self._task_states.setdefault(
                        task.assignment.session, make_initial_task_state(task.assignment)
                    )

    def _compare_records(self, old: TaskRecord | None, new: TaskRecord) -> Iterator[str]:
        name = self._world.name_node
        if old is None or old.phase != new.phase:
            yield f"the task is {new.phase}" + (f" ({new.outcome})" if new.phase == "closed" else "")
        if old is None:
            return
        if recruits := new.seats[len(old.seats) :]:
            yield f"{', '.join(sorted(name(seat.node) for seat in recruits))} seated"
        for before, seat in zip(old.seats, new.seats, strict=False):
            if before != seat and seat.forfeit_percent:
                yield f"{name(seat.node)} forfeits {seat.forfeit_percent}% of its stake ({seat.offence})"
        for complaint in new.dkg_round.complaints if new.dkg_round else ():
            if old.dkg_round is None or complaint not in old.dkg_round.complaints:
                dealer, recipient = name(complaint.dealer), name(complaint.recipient)
                yield f"{dealer} answers {recipient}" if complaint.answer else f"{recipient} accuses {dealer}"
        if len(new.committees) > len(old.committees):
            yield f"the supervisors finish DKG {len(new.committees)}"
        if new.is_paused != old.is_paused:
            yield "the task pauses" if new.is_paused else "the task resumes"

    def _observe(self, host: Host, effect: Effect) -> None:
        network = self._world.genesis.hash
        if isinstance(effect, Send) and (shown := read_as(wire.BlockEvidence, network, effect.packet)):
            self.evidence[shown.block].append(shown.evidence)
        elif isinstance(effect, CachePacket) and effect.key not in self._cached:
            self._cached.add(effect.key)
            if (data := read_as(wire.SlotData, network, effect.packet)) and data.session in self._task_states:
                self._take_slot(data.session, data.slot)

    def _take_slot(self, session: bytes, slot: Slot) -> None:
        self.slots[session][slot.header.number] = slot
        for text in self._compare_task_states(self._task_states[session], slot.task_state):
            self.note(f"slot {slot.header.number}: {text}")
        self._task_states[session] = slot.task_state

    def _compare_task_states(self, old: TaskState, new: TaskState) -> Iterator[str]:
        name = self._world.name_node
        for inquiry in new.inquiries:
            if inquiry not in old.inquiries:
                yield f"an inquiry into {name(new.members[inquiry.member].node)} opens ({inquiry.cause})"
        for before, member in zip(old.members, new.members, strict=False):
            if member.offence != before.offence:
                yield f"{name(member.node)} is removed ({member.offence}); {member.kept} of its messages stay"
            elif member.proven > before.proven:
                yield f"the first {member.proven} iterations of {name(member.node)} replay"
        yield from self._compare_liveness_records(old, new)
        yield from self._compare_work(old, new)
        if new.deposed and new.deposed[-1:] != old.deposed[-1:]:
            yield f"{name(new.deposed[-1])} is replaced as leader"
        if new.committee != old.committee:
            yield "the new committee takes over"
        if new.epochs_done > old.epochs_done:
            score = "" if new.validation is None else f", validation {new.validation:.3f}"
            yield f"epoch {new.epochs_done} is done{score}"
        if new.ending:
            yield f"the history ends ({new.ending}) after {new.recorded} iterations and {new.audits} audits"

    def _compare_work(self, old: TaskState, new: TaskState) -> Iterator[str]:
        name, before, log = self._world.name_node, old.work_log, new.work_log
        if before is None or log is None:
            return
        if log.rollback and new.run != old.run:
            yield f"training goes back to step {log.rollback.first_step}"
        elif new.list_shares() != old.list_shares() and new.list_miners() == old.list_miners():
            shares = ", ".join(f"{name(node)} {count}" for node, count in Counter(new.list_shares()).items())
            yield f"the turns are shared out anew: {shares}"
        was_on_duty = {it.node for it in before.auditors if not it.is_dropped}
        for auditor in log.auditors:
            if auditor.is_dropped == (auditor.node in was_on_duty):
                yield f"{name(auditor.node)} {'is dropped' if auditor.is_dropped else 'joins'} as an auditor"
        if log.halt and not before.halt:
            yield f"training halts ({log.halt})"

    def _compare_liveness_records(self, old: TaskState, new: TaskState) -> Iterator[str]:
        for liveness_record in new.liveness_records:
            name, was = (
                self._world.name_node(liveness_record.node),
                old.find_liveness_record(liveness_record.node),
            )
            if liveness_record.offence != was.offence and liveness_record.node not in new.indices:
                yield f"{name} is removed ({liveness_record.offence})"
            elif liveness_record.settled_slot != was.settled_slot:
                yield f"{name} is voted {'offline' if liveness_record.is_offline else 'in'}"
