"""Miners who train honestly, and want more blocks than their training earns."""

from collections.abc import Mapping

from msgspec.structs import replace

from actors.core import wire
from actors.roles.miner.block_producer import BlockProducer, ZeroNonceBlock
from actors.roles.miner.role import Miner
from actors.roles.miner.session import MinerSession
from actors.roles.miner.trainer import Trainer, UnsignedIteration
from actors.simulator.cheaters.overrides import CustomisedMiner
from chain.crypto.hashes import hash_of
from chain.crypto.merkle import make_proof
from chain.crypto.signed import Signed
from chain.ledger.rules.work_proof import meets_target
from chain.ledger.types.header import Header, WorkProof, ZeroNonceHeader, add_to_nonce
from chain.ledger.types.transactions import BlockClaim
from chain.task.history.messages import Iteration
from chain.task.history.slots import Seal, SlotEntry, SlotSummary

_GROUND_NONCES = 4_096
_GROUND_MESSAGES = 64
_BLOCKS_PER_SLOT = 8


class _GrindingBlockProducer(BlockProducer):
    """Searches far past the nonces that an iteration earns."""

    def find_nonce(
        self, trainer: Trainer, slot: SlotSummary, entry: SlotEntry, chosen: ZeroNonceHeader
    ) -> Header | None:
        if trainer.assignment.is_standing:
            return super().find_nonce(trainer, slot, entry, chosen)
        nonce, seal = trainer.log[entry.message].signed.body.nonce, slot.seal
        headers = (
            Header(chosen, entry.message, seal.header.hash, seal.beacon, add_to_nonce(nonce, index))
            for index in range(_GROUND_NONCES)
        )
        return next(filter(meets_target, headers), None)


class NonceGrinder(Miner):
    """Once it knows the beacon, it tries thousands of nonces where it has earned a few."""

    block_producer_class = _GrindingBlockProducer


class _GrindingTrainer(Trainer):
    """Varies each message's start time, in search of a low block hash under the previous slot's beacon."""

    # The latest beacon, and the blocks that it has committed to.
    outlook: tuple[Seal, Mapping[bytes, ZeroNonceBlock]] | None = None

    def describe(self, computed: UnsignedIteration, zero_nonce_block: bytes) -> Iteration:
        body, node = super().describe(computed, zero_nonce_block), self.context.node
        earlier = self.count - self.context.params.commitment_iterations
        if self.outlook is None or earlier < 0:
            return body
        seal, blocks = self.outlook
        block = blocks.get(self.log.read(node, earlier).signed.body.zero_nonce_block)
        if block is None:
            return body

        def foresee(variant: Iteration) -> bytes:
            message_id = Signed(variant, node, b"").id
            return Header(block.header, message_id, seal.header.hash, seal.beacon, variant.nonce).hash

        return min(
            (replace(body, started_ms=body.started_ms - it) for it in range(_GROUND_MESSAGES)), key=foresee
        )


class _GrindingSession(MinerSession):
    """Shows its trainer each new beacon."""

    def answer_audits(self, trainer: Trainer, summary: SlotSummary) -> None:
        super().answer_audits(trainer, summary)
        if isinstance(trainer, _GrindingTrainer):
            trainer.outlook = (summary.seal, self.block_producer.committed)


class MessageGrinder(CustomisedMiner):
    """Breaks no rule: of many versions of each message, it signs the one that the last beacon favours."""

    cheating_session = _GrindingSession
    cheating_trainer = _GrindingTrainer


class _SpammingBlockProducer(BlockProducer):
    """Sends the replicas several blocks for each slot, without looking at the target."""

    def draw(self, trainer: Trainer, slot: SlotSummary, entries: list[SlotEntry]) -> None:
        if trainer.assignment.is_standing:
            super().draw(trainer, slot, entries)
            return
        lucky = trainer.log[entries[-1].message].signed
        work = WorkProof(trainer.assignment.task, (lucky,), slot.seal.header, make_proof([b""], 0))
        for block in list(self.committed.values())[-1:]:
            for index in range(_BLOCKS_PER_SLOT):
                nonce = hash_of("spam", lucky.id, index)
                header = Header(block.header, lucky.id, slot.seal.header.hash, slot.seal.beacon, nonce)
                claim = self.context.sign(BlockClaim(header, work))
                self.context.send(self.context.setup.replicas, wire.NewBlock(claim, block.transactions))


class BlockSpammer(Miner):
    """Floods the replicas with blocks that have made-up nonces."""

    block_producer_class = _SpammingBlockProducer
