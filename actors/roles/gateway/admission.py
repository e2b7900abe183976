"""Which packets may cross into a site. A packet's first bytes decide that, before the rest is fetched."""

from dataclasses import dataclass
from typing import Literal

from actors.core import wire
from actors.core.context import Context
from actors.core.token_bucket import TokenBucket
from actors.roles.escrow.deposit import compute_max_ciphertext_bytes
from actors.roles.gateway.budgets import Budgets
from actors.roles.gateway.links import Links
from actors.roles.gateway.site_table import SiteTable
from chain.codec import Record
from chain.errors import Invalid, Reason, require

# A packet up to this size is sent at once. A larger one is offered.
PUSH_BYTES = 32 << 10
_AWAITED_MS = 600_000
_MAX_AWAITED = 16_384
# What a known site may ask for in a second, and so may all strangers together.
_RATE = 200


@dataclass(frozen=True)
class Crossing:
    """The limits on one kind of message."""

    max_bytes: int = 4 << 10
    # Gossip passes between the replicas of neighbours, even strangers. All else needs a known site.
    is_gossip: bool = False
    # From whom a large one is fetched: a site that was asked for it, or also any party to an open task.
    large_from: Literal["asked", "parties"] = "parties"
    # For a request: the kinds that answer it, and how many of a site's 200 tokens a second it takes.
    answers: tuple[type[Record], ...] = ()
    cost: int = 0


_MESSAGES = Crossing(512 << 20)
_ASKED = Crossing(wire.MAX_PACKET_BYTES, large_from="asked")
_SUMMARY = Crossing(4 << 20)
# What is not listed never crosses. That includes all that a role takes on its replica's word.
CROSSINGS: dict[type[Record], Crossing] = {
    wire.Tip: Crossing(is_gossip=True),
    wire.Inventory: Crossing(PUSH_BYTES, is_gossip=True, cost=1),
    wire.WantItems: Crossing(PUSH_BYTES, is_gossip=True, answers=(wire.Items,), cost=1),
    wire.Items: Crossing(16 << 20, is_gossip=True, large_from="asked"),
    wire.WantBlocks: Crossing(is_gossip=True, answers=(wire.Blocks,), cost=20),
    wire.BlocksGone: Crossing(is_gossip=True),
    wire.WantPiece: Crossing(is_gossip=True, answers=(wire.SnapshotPiece,), cost=10),
    wire.SnapshotPiece: Crossing(16 << 20, is_gossip=True, large_from="asked"),
    wire.Blocks: Crossing(16 << 20, is_gossip=True, large_from="asked"),
    wire.WantWeights: Crossing(256 << 10, answers=(wire.WeightData,), cost=20),
    wire.WeightData: _ASKED,
    wire.WantData: Crossing(answers=(wire.Fragments, wire.Shard), cost=2),
    wire.Fragments: _ASKED,
    wire.Shard: _ASKED,
    wire.WantCiphertext: Crossing(answers=(wire.EscrowCiphertext,), cost=2),
    wire.EscrowCiphertext: _ASKED,
    **dict.fromkeys((wire.EscrowShare, wire.WantShare, wire.WantReceipt, wire.Receipt), Crossing(cost=1)),
    wire.WantModel: Crossing(answers=(wire.ModelDelivery,), cost=20),
    wire.ModelDelivery: _ASKED,
    wire.WantSlots: Crossing(answers=(wire.SlotData,), cost=1),
    **dict.fromkeys((wire.SlotData, wire.ItResBatch, wire.Proposal, wire.ReplaceLeader), _MESSAGES),
    **dict.fromkeys((wire.BlockEvidence, wire.AuditEvidence), Crossing(wire.MAX_PACKET_BYTES)),
    **dict.fromkeys((wire.SlotSealed, wire.OpenInquiries, wire.WantCountersignature), _SUMMARY),
    **dict.fromkeys((wire.Events, wire.CastBallot), _SUMMARY),
    **dict.fromkeys((wire.DigestsCollected, wire.Votes), Crossing(128 << 10)),
    **dict.fromkeys(
        (
            wire.VerifierCommitment, wire.BlockRejected, wire.ResultReceived, wire.SignatureShare,
            wire.Countersignature, wire.CastMotion, wire.Heartbeat, wire.Ping, wire.Pong, wire.PingRequest,
            wire.PingReport, wire.CheckNode,
        ),
        Crossing(),
    ),
}  # fmt: skip
KINDS = {kind.__struct_config__.tag: kind for kind in CROSSINGS}


def find_kind(opening: bytes, size: int) -> tuple[bytes, type[Record]]:
    """The sender and kind of a packet that may cross. An honest gateway sends no other."""
    sender, tag = wire.peek(opening)
    if tag not in KINDS:
        raise Invalid(Reason.NOT_ASKED, "that kind of message stays within its site")
    require(size <= CROSSINGS[KINDS[tag]].max_bytes, Reason.TOO_LARGE, KINDS[tag].__name__)
    return sender, KINDS[tag]


class Admission:
    def __init__(self, context: Context, links: Links, table: SiteTable) -> None:
        self._context, self._links, self._table = context, links, table
        self._parties: set[bytes] = set()
        self._max_ciphertext_bytes = 0
        # By site and kind: until when an answer is welcome.
        self._awaited: dict[tuple[bytes, type[Record]], int] = {}
        self._budgets, self._strangers = Budgets(context, _RATE, 10 * _RATE), TokenBucket(_RATE, 10 * _RATE)

    def follow(self, view: wire.View) -> None:
        self._parties = set().union(*(task.parties for task in view.tasks))
        in_escrow = (task for task in view.tasks if task.custodians)
        self._max_ciphertext_bytes = max(map(compute_max_ciphertext_bytes, in_escrow), default=0)

    def note_request(self, site: bytes, kind: type[Record]) -> None:
        now_ms = self._context.now_ms
        if len(self._awaited) > _MAX_AWAITED:
            self._awaited = dict(sorted(self._awaited.items(), key=lambda it: it[1])[_MAX_AWAITED // 2 :])
        self._awaited.update({(site, answer): now_ms + _AWAITED_MS for answer in CROSSINGS[kind].answers})

    def admits(self, site: bytes, is_neighbour: bool, sender: bytes, kind: type[Record], size: int) -> bool:
        """A refusal is no fault of the sender's, whose view of the chain may be ahead of this site's."""
        crossing, home, now_ms = CROSSINGS[kind], self._table.find_home(sender), self._context.now_ms
        is_known = self._table.is_known(site)
        if home is None or home.site != site or not (is_neighbour if crossing.is_gossip else is_known):
            return False
        is_awaited = self._awaited.get((site, kind), 0) > now_ms
        if crossing.large_from == "asked" and not is_awaited:
            return False
        if kind is wire.EscrowCiphertext and size > PUSH_BYTES + self._max_ciphertext_bytes:
            return False
        if size > PUSH_BYTES and not is_awaited and sender not in self._parties and not crossing.answers:
            return False
        return not crossing.cost or self._charge(site, crossing.cost)

    def _charge(self, site: bytes, cost: int) -> bool:
        """Strangers' addresses get equal shares, or one could keep every newcomer from the chain."""
        if self._table.is_known(site):
            return self._budgets.take(site, cost)
        shares = len({it.host for it in self._links.list_strangers()}) or 1
        is_within_share = self._budgets.take(self._links.name_payer(site), cost * shares)
        return is_within_share and self._strangers.take(self._context.now_ms, cost)
