"""Miners who train honestly, and want more blocks than their training earns."""

from actors import wire
from actors.miner.prospector import Prospector
from actors.miner.role import Miner
from actors.miner.trainer import Trainer
from chain.crypto.hashes import hash_of
from chain.crypto.merkle import make_proof
from chain.ledger.header import Header, WorkProof, ZeroNonceHeader, add_to_nonce
from chain.ledger.transactions import Claim
from chain.ledger.work_proof import meets_target
from chain.task.slots import Entry, SlotSummary

_GROUND_NONCES = 4_096
_BLOCKS_PER_SLOT = 8


class _GrindingProspector(Prospector):
    def find_nonce(
        self, trainer: Trainer, slot: SlotSummary, entry: Entry, chosen: ZeroNonceHeader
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

    prospector_class = _GrindingProspector


class _SpammingProspector(Prospector):
    def draw(self, trainer: Trainer, slot: SlotSummary, entries: list[Entry]) -> None:
        if trainer.assignment.is_standing:
            super().draw(trainer, slot, entries)
            return
        lucky = trainer.log[entries[-1].message].signed
        work = WorkProof(trainer.assignment.task, (lucky,), slot.seal.header, make_proof([b""], 0))
        for block in list(self.committed.values())[-1:]:
            for index in range(_BLOCKS_PER_SLOT):
                nonce = hash_of("spam", lucky.id, index)
                header = Header(block.header, lucky.id, slot.seal.header.hash, slot.seal.beacon, nonce)
                claim = self.context.sign(Claim(header, work))
                self.context.send(self.context.setup.replicas, wire.NewBlock(claim, block.transactions))


class BlockSpammer(Miner):
    """Floods the replicas with blocks that have made-up nonces."""

    prospector_class = _SpammingProspector
