"""Making the beacon of a slot that can no longer change, from the committee's shares and the notaries'."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

from actors.core import wire
from actors.core.context import Context
from actors.roles.supervisor.notary import Notary
from chain.crypto import bls, dkg
from chain.crypto.countersigning import is_countersignature
from chain.crypto.dkg import KeyShare
from chain.crypto.signed import Signed
from chain.crypto.threshold import combine, compute_threshold, evaluate_public
from chain.errors import Invalid, Reason, require
from chain.ledger.types.task_record import DkgRound
from chain.task.history.events import SlotVote
from chain.task.history.history import History
from chain.task.history.recording import SlotDraft, outline_slot
from chain.task.history.slots import check_beacon
from chain.task.spec.assignment import Committee

logger = logging.getLogger(__name__)

Share = wire.SignatureShare | wire.Countersignature


class SharePool:
    """One group's shares of a threshold signature, by the rank of their senders."""

    def __init__(self, members: Sequence[bytes], is_true: Callable[[int, bytes, bytes], bool]) -> None:
        self.members, self._is_true = members, is_true
        self.shares: dict[int, Share] = {}

    def add(self, sender: bytes, share: Share) -> None:
        require(sender in self.members, Reason.NOT_A_MEMBER)
        self.shares[self.members.index(sender)] = share

    def find(self, member: bytes) -> Share | None:
        return self.shares.get(self.members.index(member))

    def _list_signatures(self, slot_hash: bytes) -> dict[int, bytes]:
        return {rank: share.signature for rank, share in self.shares.items() if share.hash == slot_hash}

    def has_enough(self, slot_hash: bytes) -> bool:
        return len(self._list_signatures(slot_hash)) >= compute_threshold(len(self.members))

    def combine(self, slot_hash: bytes) -> bytes:
        return combine(self._list_signatures(slot_hash), compute_threshold(len(self.members)))

    def drop_false(self, slot_hash: bytes) -> None:
        signatures = self._list_signatures(slot_hash).items()
        self.shares = {
            rank: self.shares[rank] for rank, it in signatures if self._is_true(rank, slot_hash, it)
        }


class Sealer:
    """One supervisor's part in signing one slot. The standing task's supervisors sign theirs alone."""

    def __init__(
        self,
        context: Context,
        history: History,
        committee: Committee,
        key: KeyShare,
        notary: Notary,
        notaries: DkgRound | None,
    ) -> None:
        self._context, self._history, self._key, self._notary = context, history, key, notary
        self.own = SharePool(committee.members, key.is_share_of)
        members, deals = (notaries.members, [deal for _, deal in notaries.deals]) if notaries else ((), [])
        self.notaries = SharePool(members, partial(_is_notarys_share, deals, key.group_key))

    def sign(self, slot_hash: bytes) -> None:
        context, history = self._context, self._history
        if self.own.find(context.node) is None:
            signature = bls.sign(self._key.secret, slot_hash)
            share = wire.SignatureShare(history.assignment.session, history.next_number, slot_hash, signature)
            self.own.add(context.node, share)
            context.send(self.own.members, share)

    def ask_notaries(self, draft: SlotDraft, commits: Sequence[Signed[SlotVote]], is_leader: bool) -> None:
        """A notary in the committee asks itself, and the leader asks the rest. If that fails, all ask all."""
        context, header = self._context, draft.header
        if not self.notaries.members or self.notaries.has_enough(header.hash):
            return
        attempt = context.throttle(("notaries", header.hash), context.params.leader_timeout_ms // 10)
        if not attempt:
            return
        assignment = self._history.assignment
        request = wire.WantCountersignature(
            assignment.session, assignment.task, outline_slot(self._history, draft), tuple(commits)
        )
        outsiders = [node for node in self.notaries.members if is_leader and node not in self.own.members]
        context.send(outsiders if attempt == 1 else self.notaries.members, request)
        if context.node in self.notaries.members:
            try:
                self.notaries.add(context.node, self._notary.answer(context.node, request))
            except Invalid as error:
                logger.warning("slot %d cannot be countersigned: %s", header.number, error)

    def make_beacon(self, draft: SlotDraft, committees: Sequence[Committee]) -> bytes | None:
        header, pools = draft.header, [pool for pool in (self.own, self.notaries) if pool.members]
        if not all(pool.has_enough(header.hash) for pool in pools):
            return None
        try:
            parts = [pool.combine(header.hash) for pool in pools]
            beacon = bls.add_signatures(parts) if len(parts) > 1 else parts[0]
            check_beacon(header, beacon, header.session, committees)
        except Invalid:
            # Checking each share costs a pairing, so it is done only when their sum turns out false.
            for pool in pools:
                pool.drop_false(header.hash)
            self._context.wake_at(self._context.now_ms + 1)
            return None
        return beacon


def _is_notarys_share(
    deals: Sequence[dkg.Deal], own_key: bytes, rank: int, slot_hash: bytes, share: bytes
) -> bool:
    return is_countersignature(evaluate_public(dkg.join_commitments(deals), rank), own_key, slot_hash, share)
