"""The verifier's duties: blocks, audits, and votes on checkpoints and upgrades."""

from functools import lru_cache, partial

from actors.core import wire
from actors.core.context import RoleSetup
from actors.roles.participant.role import Participant
from actors.roles.verifier.auditing import AuditSession
from actors.roles.verifier.block_verifier import BlockVerifier
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import CheckpointVote, UpgradeVote
from chain.storage import Table
from chain.task.audit.evidence import Evidence, verify_iteration
from chain.task.audit.replay import TrainingRun
from chain.task.spec.assignment import Assignment
from chain.task.spec.definition import TaskDefinition
from chain.work import Backend, ReadWeight, Scaling, choose_backend_for

_UPGRADE_VOTE_INTERVAL_MS = 500
_LAST_VOTE = Table(b"V", CheckpointVote)
# A task brings a verifier some hundred replays, each of a forward and two backward products.
_PASSES_PER_TASK = 300


def _choose_backend(definition: TaskDefinition) -> Backend:
    return choose_backend_for(definition.config, _PASSES_PER_TASK * definition.batch_size)


def _open_run(read_weight: ReadWeight, assignment: Assignment, scaling: Scaling, number: int) -> TrainingRun:
    return TrainingRun(assignment, scaling, number, _choose_backend(assignment.definition), read_weight)


class Verifier(Participant[AuditSession]):
    """The role that replays iterations, for blocks and for audits, and votes on checkpoints and upgrades."""

    ticket_role = "verifier"
    session_class: type[AuditSession] = AuditSession
    block_verifier_class: type[BlockVerifier] = BlockVerifier

    def __init__(self, setup: RoleSetup) -> None:
        super().__init__(setup)
        self.block_verifier = self.block_verifier_class(self.context, self.link, self.replay)
        self._open_run = lru_cache(maxsize=4)(partial(_open_run, setup.weights.read))
        self._holds_graph = False

    def replay(self, task: TaskRecord, evidence: Evidence) -> bytes:
        self._holds_graph |= task.terms.definition.config.graph_model is not None
        return verify_iteration(self.context.network, task.terms, task.committees, evidence, self._open_run)

    def open_session(self, task: TaskRecord) -> AuditSession | None:
        if not any((seat.node, seat.role) == (self.context.node, "verifier") for seat in task.seats):
            return None
        # Load the back end now, so that the first audit does not wait for it.
        _choose_backend(task.terms.definition)
        return self.session_class(self.context, self.link, task, self.replay)

    def receive(self, sender: bytes, message: wire.Message) -> None:
        if isinstance(message, wire.Candidate | wire.BlockEvidence | wire.DigestsCollected):
            self.block_verifier.receive(sender, message)
        else:
            super().receive(sender, message)

    def follow(self, view: wire.View) -> None:
        super().follow(view)
        if all(task.is_standing or task.phase != "training" for task in view.tasks) and self._holds_graph:
            # A graph's engine holds its quantized weights, which may take gigabytes.
            self._open_run.cache_clear()
            self._holds_graph = False
        self.block_verifier.follow(view)
        self._approve_upgrade(view)
        self._vote_on_checkpoint(view)

    def _approve_upgrade(self, view: wire.View) -> None:
        """Installing a release is its operator's consent to that release's rules.

        Votes on rival parents do not conflict, since the fork choice settles which upgrade stands.
        """
        context, vote = self.context, UpgradeVote(self.context.rules.version, view.head.tip.hash)
        if context.node in view.upgrade_seats and context.throttle(vote, _UPGRADE_VOTE_INTERVAL_MS):
            context.send(context.setup.replicas, wire.UpgradeApproval(context.sign(vote)))

    def _vote_on_checkpoint(self, view: wire.View) -> None:
        poll, node = view.head.checkpoint_poll, self.context.node
        if poll and node in poll.seats and node not in poll.voters:
            vote, last = CheckpointVote(poll.height, poll.block), _LAST_VOTE.get(self.context.store, b"")
            # A second vote at one height costs the stake. The store is committed before the vote is sent.
            if last is None or last.height < vote.height:
                _LAST_VOTE.put(self.context.store, b"", vote)
            elif last != vote:
                return
            self.link.post(vote)
