"""Committing to zero-nonce blocks, drawing with the beacon, and seeing a won block through verification."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

from actors.core import wire
from actors.core.context import Context
from actors.roles.miner.trainer import Trainer
from actors.roles.participant.link import ChainLink
from chain.codec import ZERO_HASH, encode
from chain.crypto import merkle
from chain.crypto.signed import Signed
from chain.errors import Reason, require
from chain.ledger.rules.difficulty import compute_bits
from chain.ledger.rules.work_proof import try_nonces
from chain.ledger.transition import may_mine, rank_sibling
from chain.ledger.types.block import compute_merkle_root
from chain.ledger.types.header import Header, WorkProof, ZeroNonceHeader
from chain.ledger.types.records import Verification
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import (
    BlockClaim,
    CollectVerifications,
    Transaction,
    TransactionBody,
    VerifierDigest,
)
from chain.task.audit.evidence import Evidence, has_regressed
from chain.task.history.slots import SlotEntry, SlotSummary
from chain.task.spec.assignment import Assignment, find_slot_interval_ms
from chain.task.spec.time_limits import scale_time_limits

logger = logging.getLogger(__name__)

_MAX_COMMITTED = 256
# A graph's miner aims at a block in this many iterations, or sooner if a task would have few blocks.
_ITERATIONS_PER_BLOCK = 24
_BLOCKS_PER_TASK = 6


@dataclass(frozen=True)
class ZeroNonceBlock:
    """A block that lacks only its nonce, to which the miner commits before it trains."""

    header: ZeroNonceHeader
    transactions: tuple[Transaction, ...]
    template: wire.Template


@dataclass
class WonBlock:
    """A block that this miner has won, while it waits for its verifiers."""

    announcement: wire.NewBlock
    make_evidence: Callable[[], Evidence]
    # The evidence waits until then, in case a better block for this height turns up.
    rivals_ms: int
    until_ms: int
    # How long a majority of its verifiers wait for the others.
    grace_ms: int
    # How long before the block and its evidence are sent again.
    retry_ms: int
    verification: Verification | None = None
    digests: dict[bytes, Signed[VerifierDigest]] = field(default_factory=dict)
    majority_ms: int | None = None
    collection: Transaction | None = None

    @property
    def header(self) -> Header:
        return self.announcement.claim.body.header


class BlockProducer:
    """A miner's part in the lottery: it commits to blocks, tries its nonces, and gets a win verified."""

    def __init__(self, context: Context, link: ChainLink) -> None:
        self.context, self.link = context, link
        self.template: wire.Template | None = None
        self.committed: dict[bytes, ZeroNonceBlock] = {}
        self._latest: dict[bytes, ZeroNonceBlock] = {}
        self._win: WonBlock | None = None
        # While a block is being verified, a rival for the same height would only waste the verifiers' time.
        self._contested = (b"", 0)
        self._patience_ms = max(context.params.block_interval_ms, 4 * context.params.slot_interval_ms)

    def receive(
        self, sender: bytes, message: wire.Template | wire.Contender | wire.VerifierCommitment
    ) -> None:
        win = self._win
        if isinstance(message, wire.VerifierCommitment):
            if (
                win
                and win.verification
                and sender in win.verification.verifiers
                and message.digest.signer == sender
            ):
                require(message.digest.body.block == win.header.hash, Reason.UNKNOWN_BLOCK)
                message.digest.check(self.context.network)
                win.digests[sender] = message.digest
        elif sender != self.link.replica:
            return
        elif isinstance(message, wire.Template):
            old = self.template
            if old is None or old.parent != message.parent or old.made_ms <= message.made_ms:
                self.template = message
        else:
            task = self.link.view.find_task(message.task) if self.link.view else None
            self._hold_off(
                message.header, self._find_delay_ms(task.assignment) if task and task.assignment else 0
            )
            if win and win.header.hash == message.header.hash:
                win.verification = message.verification
            elif win and message.header.zero_nonce.parent == win.header.zero_nonce.parent:
                self._give_way(win, message.header)

    def is_verifying(self, task: bytes, node: bytes) -> bool:
        """Whether the node is a verifier of a block that this miner has just won with this task."""
        win = self._win
        is_of_task = win is not None and win.announcement.claim.body.work.task == task
        return bool(is_of_task and win and win.verification and node in win.verification.verifiers)

    def _find_delay_ms(self, assignment: Assignment) -> int:
        """How much longer than usual a block of this task may take, because its iterations are long."""
        params = self.context.params
        scaled = scale_time_limits(params, assignment.definition)
        return scaled.client_block_interval_ms - params.client_block_interval_ms

    def _measure_iteration_ms(self, trainer: Trainer, entry: SlotEntry) -> int:
        """What a graph's iteration took on this machine, and so about what its replay will take."""
        body = trainer.log[entry.message].signed.body
        return min(max(body.finished_ms - body.started_ms, 0), self._find_delay_ms(trainer.assignment))

    def _find_pace_ms(self, trainer: Trainer, entry: SlotEntry) -> int:
        """How long after the last block this miner starts to draw. It is 0 for a layer list.

        Each block costs every verifier a replay. With long iterations, a block for each slot would take more
        computing than the training itself.
        """
        definition = trainer.assignment.definition
        planned = trainer.run.schedule.epoch_steps * definition.stop.epochs // definition.miners
        iterations = min(_ITERATIONS_PER_BLOCK, planned // _BLOCKS_PER_TASK)
        pace_ms = iterations * self._measure_iteration_ms(trainer, entry)
        return min(pace_ms, self._find_delay_ms(trainer.assignment))

    def _give_way(self, win: WonBlock, rival: Header) -> None:
        """One beacon often makes several winners. Verifying one that cannot last is work for nothing."""
        if rank_sibling(rival) < rank_sibling(win.header) and not win.digests:
            win.rivals_ms = max(win.rivals_ms, self._contested[1])

    def _hold_off(self, header: Header, delay_ms: int) -> None:
        """Once for each height, so that blocks which are never verified cannot keep others from mining."""
        view, parent = self.link.view, header.zero_nonce.parent
        if view and parent == view.head.tip.hash and self._contested[0] != parent:
            self._contested = (parent, self.context.now_ms + self._patience_ms + delay_ms)

    def commit(self, task: TaskRecord) -> bytes:
        """The hash of the block that an iteration soon to come will mine."""
        context, view, template = self.context, self.link.view, self.template
        if view is None or template is None or template.parent != view.head.tip.hash:
            return ZERO_HASH
        tip, block = view.head.tip, self._latest.get(task.id)
        time_ms = max(context.now_ms, tip.time_ms + 1)
        if block is None or block.template is not template:
            coinbase = context.rules.make_coinbase(
                context.params, tip.height + 1, template.reward, context.node, task
            )
            transactions = (context.sign(coinbase), *template.transactions)
            root = compute_merkle_root(transactions)
        elif time_ms - block.header.time_ms < context.params.block_interval_ms // 16:
            return block.header.hash
        else:
            transactions, root = block.transactions, block.header.merkle_root
        if not may_mine(context.params, view.head, context.node, time_ms):
            return ZERO_HASH
        bits = compute_bits(context.params, tip, time_ms)
        header = ZeroNonceHeader(context.rules.version, tip.hash, tip.height + 1, root, time_ms, bits)
        self._latest = {key: it for key, it in self._latest.items() if it.template is template}
        self._latest[task.id] = self.committed[header.hash] = ZeroNonceBlock(header, transactions, template)
        while (
            len(self.committed) > _MAX_COMMITTED
            or next(iter(self.committed.values())).header.parent != tip.hash
        ):
            del self.committed[next(iter(self.committed))]
        return header.hash

    def draw(self, trainer: Trainer, slot: SlotSummary, entries: list[SlotEntry]) -> None:
        """Algorithm 2, for this miner's entries in a slot that has just been sealed."""
        context, view, lag = self.context, self.link.view, self.context.params.commitment_iterations
        if view is None or (self._contested[0] == view.head.tip.hash and context.now_ms < self._contested[1]):
            return
        if self._win or has_regressed(slot.seal.task_state.members[trainer.member]):
            return
        pace_ms = self._find_pace_ms(trainer, entries[-1])
        if pace_ms and context.now_ms < view.head.tip.time_ms + pace_ms:
            return
        winners = []
        for entry in [entry for entry in entries if entry.number >= lag]:
            commitment = trainer.log.read(context.node, entry.number - lag).signed.body.zero_nonce_block
            block = self.committed.get(commitment)
            is_current = block is not None and block.header.parent == view.head.tip.hash
            if block and is_current and (header := self.find_nonce(trainer, slot, entry, block.header)):
                winners.append((entry, header, block.transactions))
        if winners:
            self.publish(trainer, slot, *min(winners, key=lambda winner: rank_sibling(winner[1])))

    def find_nonce(
        self, trainer: Trainer, slot: SlotSummary, entry: SlotEntry, chosen: ZeroNonceHeader
    ) -> Header | None:
        iteration, seal = trainer.log[entry.message].signed.body, slot.seal
        first = Header(chosen, entry.message, seal.header.hash, seal.beacon, iteration.nonce)
        return try_nonces(first, 0 if iteration.divergence else trainer.nonces_earned)

    def publish(
        self,
        trainer: Trainer,
        slot: SlotSummary,
        entry: SlotEntry,
        header: Header,
        transactions: tuple[Transaction, ...],
    ) -> None:
        context, make_evidence = self.context, trainer.prepare_evidence(slot, entry.number)
        if make_evidence is None:
            return
        numbers = range(entry.number - context.params.commitment_iterations, entry.number + 1)
        messages = tuple(trainer.log.read(context.node, number).signed for number in numbers)
        inclusion = merkle.make_proof([encode(other) for other in slot.entries], slot.entries.index(entry))
        work = WorkProof(trainer.assignment.task, messages, slot.seal.header, inclusion)
        announcement = wire.NewBlock(context.sign(BlockClaim(header, work)), transactions)
        slot_ms = find_slot_interval_ms(context.params, trainer.assignment)
        # The standing task's iterations cost too little to be worth the wait.
        rivals_ms = context.now_ms + (0 if trainer.assignment.is_standing else slot_ms // 5)
        until_ms = context.now_ms + 5 * self._patience_ms + self._find_delay_ms(trainer.assignment)
        replay_ms = self._measure_iteration_ms(trainer, entry)
        grace_ms, retry_ms = slot_ms // 2 + 2 * replay_ms, self._patience_ms // 2 + 2 * replay_ms
        self._win = WonBlock(announcement, cache(make_evidence), rivals_ms, until_ms, grace_ms, retry_ms)
        logger.info("won height %d with iteration %d", header.zero_nonce.height, entry.number)

    def act(self) -> None:
        context, win, view = self.context, self._win, self.link.view
        if win is None or view is None:
            return
        if view.head.tip.hash != win.header.zero_nonce.parent or context.has_reached(win.until_ms):
            self._win = None
            return
        block_hash, retry_ms = win.header.hash, win.retry_ms
        if attempt := context.throttle(("block", block_hash), retry_ms):
            context.send([self.link.replica] if attempt == 1 else context.setup.replicas, win.announcement)
        if win.verification is None or not context.has_reached(win.rivals_ms):
            return
        if win.collection is None:
            self._collect(win, win.verification, retry_ms)
        if win.collection and context.throttle(("collection", block_hash), retry_ms // 2):
            context.send(win.verification.verifiers, wire.DigestsCollected(win.collection))

    def _collect(self, win: WonBlock, verification: Verification, retry_ms: int) -> None:
        """The miner is fined for each digest that it lacks, so it waits a little for the last ones."""
        context, silent = self.context, [node for node in verification.verifiers if node not in win.digests]
        if silent and context.throttle(("evidence", verification.block), retry_ms):
            context.send(silent, wire.BlockEvidence(verification.block, win.make_evidence()))
        if len(win.digests) < verification.majority:
            return
        win.majority_ms = win.majority_ms or context.now_ms
        if not silent or context.has_reached(win.majority_ms + win.grace_ms):
            collection = CollectVerifications(verification.block, tuple(win.digests.values()))
            win.collection = context.sign(TransactionBody(collection))
