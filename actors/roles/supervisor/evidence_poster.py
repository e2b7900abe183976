"""Taking proof of equivocation from the history to the chain, which takes no stake on a seal's word."""

from actors.roles.participant.link import ChainLink
from chain.ledger.rules.tasks.convictions import has_stake
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import ReportEquivocation
from chain.task.history.events import DoubleVote
from chain.task.history.history import History
from chain.task.history.slots import Slot


class EvidencePoster:
    """Keeps one pair of conflicting signatures for each offender, and posts it until its stake is gone."""

    def __init__(self, link: ChainLink, task: TaskRecord) -> None:
        self._link, self._task_id = link, task.id
        self._reports: dict[bytes, ReportEquivocation] = {}

    def take_slot(self, history: History, slot: Slot) -> None:
        for proof in (event.body for event in slot.body.events if isinstance(event.body, DoubleVote)):
            self._reports[proof.first.signer] = ReportEquivocation(self._task_id, proof.first, proof.second)
        for member in slot.task_state.members:
            if member.offence == "equivocation" and member.node not in self._reports:
                signed = history.known.values()
                twins = [it for it in signed if (it.signer, it.body.number) == (member.node, member.kept)]
                if len(twins) > 1:
                    self._reports[member.node] = ReportEquivocation(self._task_id, twins[0], twins[1])

    def follow(self, task: TaskRecord) -> None:
        for node, report in self._reports.items():
            if task.phase != "closed" and has_stake(task, node, "miner", "supervisor"):
                self._link.post(report)
