"""A supervisor's check of the miners' announced weights against the history."""

from itertools import islice

from actors.roles.supervisor.recorder import Recorder
from actors.roles.supervisor.stores import SlotStore
from chain.task.audit.tally_check import TallyCheck
from chain.task.history.archive import SlotArchive
from chain.task.history.slots import Slot


class TallyWatch:
    """Checks each message that gets a spot check, and each miner's last. It keeps the recorder's doubts."""

    def __init__(self, recorder: Recorder, store: SlotStore) -> None:
        self._recorder, self._store = recorder, store
        self._open_run()
        for slot in store.read_from(store.opening + 1):
            self._check.add_slot(slot, ())
        self._update_doubts()

    def _open_run(self) -> None:
        history, store = self._recorder.history, self._store
        log, archive = history.task_state.work_log, SlotArchive(history.assignment)
        for slot in islice(store.read_from(0), store.opening + 1 if log and log.rollback else 0):
            archive.add_slot(self._recorder.committees, slot)
        self._check = TallyCheck(history.assignment.definition.config.parameter_count, archive.inherited)

    def take_slot(self, slot: Slot) -> None:
        history, doubts = self._recorder.history, self._recorder.doubts
        if slot.task_state.run_first_slot == slot.header.number + 1:
            doubts.clear()
            self._open_run()
            return
        doubts.update(message.id for message in self._check.add_slot(slot, history.awaited_audits))
        self._update_doubts()

    def _update_doubts(self) -> None:
        history, doubts = self._recorder.history, self._recorder.doubts
        if history.is_run_over():
            doubts.update(message.id for message in self._check.check_heads(history.task_state))
        for message in [history.known[it] for it in doubts]:
            index = history.task_state.indices[message.signer]
            if (
                not history.task_state.members[index].proven
                <= message.body.number
                < history.count_in_tally(index)
            ):
                doubts.discard(message.id)
