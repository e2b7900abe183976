"""Staked nodes who want their pay without doing their work."""

from actors.core import wire
from actors.core.context import RoleSetup
from actors.roles.evaluator import Evaluator, EvaluatorSession
from actors.roles.participant.link import ChainLink
from actors.roles.supervisor.role import Supervisor
from actors.roles.supervisor.session import SupervisorSession
from actors.roles.verifier.auditing import AuditSession
from actors.roles.verifier.role import Verifier
from chain.crypto.hashes import hash_of
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import CommitConclusion, RevealConclusion, RevealPrecursor
from chain.task.audit.conclusion import Conclusion
from chain.task.audit.evidence import Evidence
from chain.work import Model


def _copy(link: ChainLink, message: wire.Message, kinds: tuple[type, ...]) -> None:
    """Post others' transactions of these kinds as this node's own. Miners' templates show the mempool."""
    for transaction in message.transactions if isinstance(message, wire.Template) else ():
        if isinstance(transaction.body.payload, kinds):
            link.post(transaction.body.payload)


class LazyVerifier(Verifier):
    """Commits to a guess at the precursor. It watches the mempool, and repeats the first true reveal."""

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self.link.is_miner = True

    def receive(self, sender: bytes, message: wire.Message) -> None:
        super().receive(sender, message)
        _copy(self.link, message, (RevealPrecursor,))

    def replay(self, task: TaskRecord, evidence: Evidence) -> bytes:
        end = evidence.message.body.end
        return hash_of("nonce precursor", end.weights, end.residual)


class _IdleSession(EvaluatorSession):
    """An evaluator's session that does none of its work."""

    def act(self) -> None:
        """It tests no model."""


class CopyingEvaluator(Evaluator):
    """Reads the mempool as miners do, and posts the other evaluators' commitments and reveals as its own."""

    session_class = _IdleSession

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self.link.is_miner = True

    def receive(self, sender: bytes, message: wire.Message) -> None:
        super().receive(sender, message)
        _copy(self.link, message, (CommitConclusion, RevealConclusion))


class _DeafSession(AuditSession):
    """An auditor's session that replays nothing."""

    def receive(self, sender: bytes, message: wire.InSession) -> None:
        """It ignores evidence and inquiries alike."""


class LazyAuditor(Verifier):
    """Verifies blocks, and answers its summons, but does no audit."""

    session_class = _DeafSession


class _ExcusingSession(EvaluatorSession):
    """An evaluator's session that fetches nothing."""

    def evaluate(self) -> tuple[Conclusion, Model | None] | None:
        return Conclusion("test_withheld"), None


class ExcusingEvaluator(Evaluator):
    """Says at once that the client withheld its test data, which takes no work."""

    session_class = _ExcusingSession


class _PingOnlySession(SupervisorSession):
    """A supervisor's session that makes the key and shows signs of life, but never starts to record."""

    def act(self) -> None:
        if self.task.is_standing:
            super().act()


class IdleSupervisor(Supervisor):
    """Answers pings, so that it is never voted out, and casts no ballot."""

    session_class = _PingOnlySession
