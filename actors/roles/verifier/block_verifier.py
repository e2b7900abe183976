"""Verifying blocks, as in the paper's "Verification": the checks, cheapest first, then commit and reveal."""

import logging
from collections import Counter
from dataclasses import dataclass

from actors.core import wire
from actors.core.context import Context
from actors.roles.participant.fetching import list_all_supervisors
from actors.roles.participant.link import ChainLink
from actors.roles.participant.weights import fetch_weights
from actors.roles.verifier.auditing import Replayer
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.verifications import compute_digest
from chain.ledger.types.transactions import (
    CollectVerifications,
    RevealPrecursor,
    Transaction,
    TransactionBody,
    VerifierDigest,
)
from chain.task.audit.evidence import Evidence, has_regressed

logger = logging.getLogger(__name__)

_MAX_CASES = 32


@dataclass
class CandidateCheck:
    """A block that this verifier has heard of, and how far it has come with it."""

    candidate: wire.Candidate
    # After the replay, one of these two is set.
    precursor: bytes | None = None
    rejection: Reason | None = None
    # The ID of the one COLLECT_VERIFICATIONS that this verifier reveals for.
    collection: bytes | None = None


class BlockVerifier:
    """Replays the blocks that a verifier is drawn for, sends each miner its digest, and then reveals."""

    def __init__(self, context: Context, link: ChainLink, replay: Replayer) -> None:
        self.context, self.link, self._replay = context, link, replay
        self.cases: dict[bytes, CandidateCheck] = {}
        self.rejections: Counter[Reason] = Counter()
        # Evidence can outrun the replica's word of its block. Each sender may have one piece waiting.
        self._early: dict[bytes, wire.BlockEvidence] = {}

    def receive(
        self, sender: bytes, message: wire.Candidate | wire.BlockEvidence | wire.DigestsCollected
    ) -> None:
        match message:
            case wire.Candidate(header=header, verification=verification) if sender == self.link.replica:
                self.cases.setdefault(header.hash, CandidateCheck(message))
                self.cases = dict(list(self.cases.items())[-_MAX_CASES:])
                if verification.miner in self._early and self._early[verification.miner].block == header.hash:
                    self.receive(verification.miner, self._early.pop(verification.miner))
            case wire.BlockEvidence(block, evidence):
                case = self.cases.get(block)
                if case is None:
                    self._early = {**dict(list(self._early.items())[-8:]), sender: message}
                elif sender == case.candidate.verification.miner:
                    self._judge(case, evidence)
            case wire.DigestsCollected(collection):
                self._reveal(collection)

    def _judge(self, case: CandidateCheck, evidence: Evidence) -> None:
        context, candidate = self.context, case.candidate
        block, task = candidate.header.hash, candidate.task
        if case.precursor is None and case.rejection is None:
            # A verifier with no part in the task gets its weights from the miner, who repeats the evidence.
            if not fetch_weights(context, task, [candidate.verification.miner]):
                return
            try:
                case.precursor = self.verify(candidate, evidence)
            except Invalid as error:
                # A damaged weight is this machine's fault, and no reason to reject a block.
                if error.reason is Reason.WRONG_WEIGHT:
                    raise
                logger.warning("rejected block %s: %s", block.hex()[:12], error)
                case.rejection = error.reason
                self.rejections[error.reason] += 1
                if error.reason is not Reason.NO_PROGRESS:
                    context.send(
                        list_all_supervisors(task),
                        wire.BlockRejected(task.terms.session, candidate.header.message),
                    )
        if case.precursor is not None:
            digest = context.sign(VerifierDigest(block, compute_digest(context.node, block, case.precursor)))
            context.send([candidate.verification.miner], wire.VerifierCommitment(digest))

    def verify(self, candidate: wire.Candidate, evidence: Evidence) -> bytes:
        """Returns the nonce precursor, which only a replay yields."""
        header, seal = candidate.header, evidence.slot.seal
        self.context.rules.check_work_proof(
            self.context.network, self.context.params, candidate.task, header, candidate.work
        )
        require(
            evidence.message.id == header.message and seal.header.hash == header.history,
            Reason.NOT_IN_HISTORY,
        )
        members = [
            member for member in seal.task_state.members if member.node == candidate.verification.miner
        ]
        require(members and not members[0].offence, Reason.NOT_A_MEMBER)
        require(not has_regressed(members[0]), Reason.NO_PROGRESS)
        return self._replay(candidate.task, evidence)

    def _reveal(self, collection: Transaction) -> None:
        payload = collection.body.payload
        case = self.cases.get(payload.block) if isinstance(payload, CollectVerifications) else None
        if case is None or case.precursor is None or collection.signer != case.candidate.verification.miner:
            return
        collection.check(self.context.network)
        # The first collection is the only one: after a reveal, anyone could make a digest for a second.
        case.collection = case.collection or collection.id
        block = case.candidate.header.hash
        if case.collection == collection.id and (attempt := self.context.throttle(("reveal", block), 100)):
            reveal = self.context.sign(TransactionBody(RevealPrecursor(block, collection.id, case.precursor)))
            self.link.submit([collection, reveal], attempt)

    def follow(self, view: wire.View) -> None:
        """Reveal for blocks whose precursor is already public, if this verifier has not answered yet.

        Without a collected digest that earns nothing, but it saves the fine for being absent.
        """
        for verification in view.verifications:
            if (
                verification.collection
                and verification.precursor
                and self.context.node not in verification.answered
            ):
                self.link.post(
                    RevealPrecursor(verification.block, verification.collection, verification.precursor)
                )
