"""Verifiers and evaluators who want their pay without doing their work."""

from actors.core import wire
from actors.core.context import RoleSetup
from actors.roles.evaluator import Evaluator, EvaluatorSession
from actors.roles.participant.link import ChainLink
from actors.roles.verifier.role import Verifier
from chain.crypto.hashes import hash_of
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import CommitConclusion, RevealConclusion, RevealPrecursor
from chain.task.audit.evidence import Evidence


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
