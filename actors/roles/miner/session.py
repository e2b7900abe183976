"""A miner's part in one task: when to iterate, whom to tell, and what to do with sealed slots."""

from collections.abc import Sequence

from actors.core import wire
from actors.core.context import Context
from actors.roles.miner.block_producer import BlockProducer
from actors.roles.miner.inheritance import Inheritance
from actors.roles.miner.log import MessageLog
from actors.roles.miner.outbox import make_peer_outbox, make_slot_outbox
from actors.roles.miner.standing import StandingTurn
from actors.roles.miner.trainer import MAX_UNSEALED, Trainer, UnsignedIteration
from actors.roles.participant.fetching import DataFetcher, SlotFetcher, list_all_supervisors
from actors.roles.participant.link import ChainLink
from actors.roles.participant.liveness import Liveness
from actors.roles.participant.role import SESSION_PREFIX
from chain.codec import Record
from chain.ledger.rules.claims import may_win_block
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import MessageHistory
from chain.storage import Table
from chain.task.history.messages import ItRes, SignedIteration
from chain.task.history.slots import MAX_SLOT_MESSAGES, Seal, Slot, SlotSummary
from chain.task.history.spot_checks import pick_audits
from chain.task.history.task_state import TaskState, make_initial_task_state
from chain.task.spec.assignment import find_slot_interval_ms
from chain.task.spec.schedule import BatchSchedule, count_lead_steps
from chain.work import warm_up

# A miner rests while its oldest unsealed message is this many slots old, or it would bury its supervisors.
_MAX_UNSEALED_SLOTS = 5
_RESENT_ITERATIONS = 256


class HistoryCursor(Record, frozen=True):
    """How far the miner has followed the history. It is stored, so that a restart goes on from there."""

    # The newest task state seen, and the number of its slot, or -1. It may be ahead of `next_slot`.
    task_state: TaskState
    task_state_slot: int
    # The first slot that the miner has not dealt with.
    next_slot: int
    # How many of its own iterations of this run are in the slots before that.
    sealed: int


class MinerSession:
    """A miner's part in one task: it fetches the data, trains in its turn, and follows the sealed slots."""

    trainer_class: type[Trainer] = Trainer

    def __init__(
        self, context: Context, link: ChainLink, block_producer: BlockProducer, task: TaskRecord
    ) -> None:
        self.context, self.link, self.block_producer, self.task = context, link, block_producer, task
        self.assignment, self.id = task.terms, task.terms.session
        self._interval_ms = find_slot_interval_ms(context.params, self.assignment)
        self._prefix = SESSION_PREFIX + self.id
        self._place = Table(self._prefix + b"P", HistoryCursor)
        place = self._place.get(context.store, b"") or HistoryCursor(
            make_initial_task_state(self.assignment), -1, 0, 0
        )
        self.task_state, self._task_state_slot, self._next_slot, self._sealed = (
            place.task_state,
            place.task_state_slot,
            place.next_slot,
            place.sealed,
        )
        self.liveness = Liveness(context, link, task.terms)
        self._data = DataFetcher(context, task)
        self._slots = SlotFetcher(context, self._take_slot, lambda: self._next_slot)
        self._parameter_count = self.assignment.definition.config.parameter_count
        self._sealed_ms = self._iterated_ms = self._task_state_ms = context.now_ms
        self._seal: Seal | None = None
        self._turn = StandingTurn(context, link, task.id)
        self._open_run()
        self.log.sealed.update(self.log.list_unsealed(self.log.chains[context.node][: self._sealed][-1:]))

    def _open_run(self) -> None:
        context = self.context
        self.log = MessageLog(context, self._prefix + b"RM")
        self.trainer: Trainer | None = None
        self._computed: UnsignedIteration | None = None
        self._inheritance = Inheritance(context, self.task, self.task_state)
        schedule = BatchSchedule(self.assignment, self.task_state.run)
        lead_steps = count_lead_steps(context.params, schedule, len(self.assignment.miners))
        self._to_peers = make_peer_outbox(context, self.assignment, lead_steps)
        self._to_supervisors = make_slot_outbox(context, self.assignment)

    def is_finished(self, view: wire.View) -> bool:
        return self.task.phase == "closed"

    def follow(self, view: wire.View) -> None:
        node = self.context.node
        if self.task.phase in ("keying", "training"):
            warm_up(self.assignment.definition.config)
        elif self.task_state.ending:
            # No more evidence can be asked for, and the evaluators may need the machine's memory.
            self.trainer = None
        is_out = node not in self.task_state.list_miners() and not self.task_state.find_offence(node)
        has_inputs = self._data.data is not None and self._inheritance.messages is not None
        is_ready = has_inputs and self._next_slot > self._task_state_slot >= 0
        self.liveness.follow(self.task, view.head.clock_ms, wants_in=is_out and is_ready)
        self._post_seal(view)

    def _post_seal(self, view: wire.View) -> None:
        """Put recorded work on the chain if the supervisors do not. If the task stalls, only that is paid."""
        task, seal = self.task, self._seal
        if seal is None or task.is_standing or task.phase != "training":
            return
        is_new = task.history is None or seal.header.number > task.history.header.number
        is_overdue = view.head.clock_ms > task.progress_ms + self.context.params.stall_timeout_ms // 4
        if is_new and is_overdue and self.context.throttle(("seal", self.id), self.link.repost_ms):
            self.link.post(MessageHistory(task.id, seal))

    def receive(self, sender: bytes, message: wire.InSession) -> None:
        self.liveness.receive(self.task, sender, message)
        match message:
            case wire.ItResBatch(_, messages):
                self._take_messages(messages)
            case wire.SlotSealed(_, summary):
                summary.check(self.id, self.task.committees)
                self._take_summary(summary)
            case wire.SlotData(_, slot):
                self._inheritance.receive(self.task, slot)
                self._slots.receive(self.task, slot)
            case wire.Shard():
                self._data.receive(self.task, sender, message)

    def _take_messages(self, messages: Sequence[ItRes]) -> None:
        """Log peers' messages. If a peer signed two for one iteration, send the supervisors both as proof."""
        for message in messages:
            signed = message.signed
            if signed.id not in self.log and self._is_wanted(signed):
                message.check(self.context.network, self.id, self._parameter_count)
                if (other := self.log.add(message)) and not self.task_state.find_offence(signed.signer):
                    self.context.send(self._list_supervisors(), wire.ItResBatch(self.id, (other, message)))

    def _is_wanted(self, message: SignedIteration) -> bool:
        """Whether a message is a peer's, of this run, and not too far ahead of the history.

        No honest miner is further ahead than `MAX_UNSEALED`, and the limit keeps a peer from filling the
        disk.
        """
        index = self.task_state.indices.get(message.signer)
        if index is None or message.body.run != self.task_state.run or message.signer == self.context.node:
            return False
        return message.body.number < self.task_state.members[index].recorded + MAX_UNSEALED

    def _take_slot(self, slot: Slot) -> None:
        self._take_task_state(slot.summary)
        self.log.sealed.update(message.signed.id for message in slot.body.messages)
        self._take_messages(slot.body.messages)
        if slot.header.number == self._next_slot:
            self._pass_slot(slot.summary)

    def _take_summary(self, summary: SlotSummary) -> None:
        self._take_task_state(summary)
        if summary.seal.header.number == self._next_slot and all(
            e.message in self.log for e in summary.entries
        ):
            self._pass_slot(summary)

    def _take_task_state(self, summary: SlotSummary) -> None:
        number, task_state = summary.seal.header.number, summary.seal.task_state
        if number <= self._task_state_slot:
            return
        is_new_run = task_state.run != self.task_state.run
        self.task_state, self._task_state_slot, self._seal = task_state, number, summary.seal
        self._task_state_ms = self.liveness.progress_ms = self.context.now_ms
        if is_new_run:
            self.context.erase(self._prefix + b"R")
            self._next_slot, self._sealed = task_state.run_first_slot, 0
            self._open_run()
        self._save_place()

    def _save_place(self) -> None:
        self._place.put(
            self.context.store,
            b"",
            HistoryCursor(self.task_state, self._task_state_slot, self._next_slot, self._sealed),
        )

    def _pass_slot(self, summary: SlotSummary) -> None:
        """Deal with the next sealed slot: try this miner's nonces, and answer its spot checks."""
        context = self.context
        self.log.sealed.update(entry.message for entry in summary.entries)
        own = [
            entry for entry in summary.entries if entry.miner == context.node and entry.message in self.log
        ]
        if own and self.trainer:
            if may_win_block(self.task):
                self.block_producer.draw(self.trainer, summary, own)
            self.answer_audits(self.trainer, summary)
            self.trainer.forget_before(own[-1].number + 1)
        if own:
            self._sealed, self._sealed_ms = own[-1].number + 1, context.now_ms
        self._next_slot += 1
        self._save_place()

    def answer_audits(self, trainer: Trainer, summary: SlotSummary) -> None:
        """Send the evidence for each of this miner's iterations that the slot picks for a spot check."""
        picks = pick_audits(self.context.params, self.assignment, trainer.run.schedule, summary)
        for entry, auditor in picks.items():
            is_own = entry.miner == self.context.node and entry.message in self.log
            if is_own and (make_evidence := trainer.prepare_evidence(summary, entry.number)):
                self.context.send([auditor], wire.AuditEvidence(self.id, make_evidence()))

    def act(self) -> None:
        if self.task.phase not in ("keying", "training") or self.task_state.ending:
            return
        self._data.act(self.task)
        self._inheritance.act(self.task)
        data, inherited, context = self._data.data, self._inheritance.messages, self.context
        if (
            self.trainer is None
            and data
            and inherited is not None
            and context.node in self.task_state.indices
        ):
            self.trainer = self.trainer_class(
                context, self.assignment, data, self.task_state, self.log, self._prefix + b"RS", inherited
            )
        if self.task.phase == "training":
            if self.trainer and not self.task_state.find_offence(context.node):
                self._train(self.trainer)
                self._resend(self.trainer)
            self._catch_up()

    def _train(self, trainer: Trainer) -> None:
        """Sign the iteration that the last call computed, and compute the next one if it may.

        A role's clock stands still during a call, so only the next call knows when an iteration finished.
        """
        context, has_signed = self.context, self._computed is not None
        if self._computed is not None:
            if trainer.count == self._sealed:
                self._sealed_ms = context.now_ms
            self.publish(trainer.announce(self._computed, self.block_producer.commit(self.task)))
            self._computed = None
        step = self.task_state.find_next_step(
            trainer.run.schedule, self.task_state.roster, context.node, trainer.head
        )
        is_done = self.task_state.is_halted or step >= self.task_state.find_end_step(trainer.run.schedule)
        may_iterate = not is_done and self._may_iterate(trainer, step)
        is_sending = self._flush(is_done)
        if may_iterate:
            context.wake_at(context.now_ms)
            if not (has_signed and is_sending):
                self._computed, self._iterated_ms = trainer.compute(self.task_state, step), context.now_ms

    def publish(self, message: ItRes) -> None:
        self._to_peers.add(message)
        self._to_supervisors.add(message)

    def _flush(self, is_done: bool) -> bool:
        to_peers, to_supervisors = self._to_peers.is_due(is_done), self._to_supervisors.is_due(is_done)
        if to_peers:
            self._to_peers.flush([member.node for member in self.task_state.members if not member.offence])
        if to_supervisors:
            self._to_supervisors.flush(self._list_supervisors())
        return to_peers or to_supervisors

    def _list_supervisors(self) -> list[bytes]:
        return [node for node in list_all_supervisors(self.task) if not self.task_state.find_offence(node)]

    def _may_iterate(self, trainer: Trainer, step: int) -> bool:
        head, task_state = trainer.head, self.task_state
        if self.task.is_paused or (head and head.body.divergence) or self._is_far_ahead(trainer):
            return False
        if self.task.is_standing:
            pace_ms = self.context.params.standing_iteration_ms
            return self._turn.has_come(self.block_producer.template) and self.context.has_reached(
                self._iterated_ms + pace_ms
            )
        schedule, heads = trainer.run.schedule, self.log.heads
        steps = (
            task_state.find_next_step(schedule, task_state.roster, node, heads.get(node))
            for node in task_state.list_miners()
        )
        return step < min(steps) + count_lead_steps(
            self.context.params, schedule, len(task_state.list_shares())
        )

    def _is_far_ahead(self, trainer: Trainer) -> bool:
        """Whether this miner should rest because too many of its messages, or too old ones, are unsealed."""
        context, unsealed = self.context, trainer.count - self._sealed
        if unsealed <= 0:
            return False
        oldest_ms = self.log.read(context.node, self._sealed).signed.body.finished_ms
        is_old = context.now_ms > oldest_ms + _MAX_UNSEALED_SLOTS * self._interval_ms
        return is_old or unsealed >= trainer.max_unsealed

    def _resend(self, trainer: Trainer) -> None:
        """Send the supervisors this miner's unsealed messages again, if none has been sealed for a while.

        A message is sealed only after those that it applied, so they are forwarded along with it.
        """
        context, wait_ms = self.context, self.context.params.leader_timeout_ms // 3
        if trainer.count == self._sealed or not context.has_reached(self._sealed_ms + wait_ms):
            return
        if context.throttle(("resend", self.id), wait_ms):
            newest = min(trainer.count, self._sealed + _RESENT_ITERATIONS) - 1
            unsealed = self.log.list_unsealed([self.log.chains[context.node][newest]])
            for start in range(0, len(unsealed), MAX_SLOT_MESSAGES):
                messages = tuple(self.log[it] for it in unsealed[start : start + MAX_SLOT_MESSAGES])
                context.send(self._list_supervisors(), wire.ItResBatch(self.id, messages))

    def _catch_up(self) -> None:
        """Ask a supervisor for slots, if some were missed or none has been heard of for a while."""
        context, interval_ms = self.context, self._interval_ms
        is_waiting = (
            not self.task.is_standing
            or self._sealed < len(self.log.chains[context.node])
            or self._turn.has_come(self.block_producer.template)
        )
        if self._next_slot <= self._task_state_slot:
            self._slots.ask(self.task, interval_ms)
        elif is_waiting and context.has_reached(max(self._task_state_ms, self._sealed_ms) + 4 * interval_ms):
            self._slots.ask(self.task, 2 * interval_ms)
