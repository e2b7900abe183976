"""An auditor's duties on the chain, which takes a stake only on the auditors' own signatures."""

from actors.core.context import Context
from actors.roles.participant.link import ChainLink
from actors.roles.participant.role import SESSION_PREFIX
from chain.crypto.signed import Signed
from chain.ledger.rules.tasks.convictions import has_stake, is_false_approval, list_accusations, may_accuse
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import Accuse, ReportApproval
from chain.storage import Table
from chain.task.history.archive import SlotArchive
from chain.task.history.events import AuditReport, Finding
from chain.task.history.messages import SignedIteration
from chain.task.history.slots import Slot


class Accuser:
    """Accuses the miners whom this auditor has found false, and then the auditors who had passed them."""

    def __init__(self, context: Context, link: ChainLink, session: bytes) -> None:
        self._context, self._link = context, link
        # By miner. They are stored, since the inquiry will be over when this auditor restarts.
        self._stored = Table(SESSION_PREFIX + session + b"A", Accuse)
        self._accusations = dict(self._stored.items(context.store))
        # The history's reports and findings, ready to post if what they approve is convicted.
        self._approvals: list[tuple[Signed[AuditReport | Finding], SignedIteration]] = []

    def accuse(self, task: TaskRecord, message: SignedIteration, is_only_validation: bool) -> None:
        accusation = self._accusations.setdefault(
            message.signer, Accuse(task.id, message, is_only_validation)
        )
        self._stored.put(self._context.store, message.signer, accusation)

    def take_slot(self, archive: SlotArchive, slot: Slot) -> None:
        for event in slot.body.events:
            body = event.body
            if isinstance(body, AuditReport | Finding) and event.signer != self._context.node:
                named = archive.messages.get(body.message if isinstance(body, AuditReport) else body.tip)
                if named:
                    self._approvals.append((Signed(body, event.signer, event.signature), named.signed))

    def follow(self, task: TaskRecord) -> None:
        if task.phase == "closed":
            return
        for miner, accusation in self._accusations.items():
            if may_accuse(task, self._context.node, miner):
                self._link.post(accusation)
        reports = {
            approval.signer: ReportApproval(task.id, approval, message)
            for approval, message in (self._approvals if list_accusations(task) else ())
            if has_stake(task, approval.signer, "verifier")
            and is_false_approval(task, approval.body, message)
        }
        for report in reports.values():
            self._link.post(report)
