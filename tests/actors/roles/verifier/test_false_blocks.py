"""A miner of the standing task spoils one thing about each block that it wins."""

from collections import Counter
from dataclasses import replace

import pytest
from msgspec import structs

from actors.roles.miner.block_producer import BlockProducer
from actors.roles.miner.role import Miner
from actors.roles.miner.session import MinerSession
from actors.roles.miner.trainer import Trainer
from actors.roles.replica.role import Replica
from actors.roles.verifier.role import Verifier
from actors.simulator.setting import FAST_PARAMS
from actors.simulator.world import World
from chain.crypto import bls
from chain.crypto.hashes import hash_of
from chain.errors import Reason
from chain.ledger.rules.work_proof import meets_target
from chain.ledger.types.header import add_to_nonce
from chain.task.spec.assignment import count_nonces
from chain.task.spec.data import encode_rows


class ForgedNonce(Trainer):
    def iterate(self, task_state, step, batch, spans):
        return replace(super().iterate(task_state, step, batch, spans), precursor=hash_of("forged", step))


class WrongBatch(Trainer):
    """It trains on one batch over and over, and shows that one."""

    def iterate(self, task_state, step, batch, spans):
        return super().iterate(task_state, step, self.data.batches[-1], spans)

    def prepare_evidence(self, slot, number):
        honest = super().prepare_evidence(slot, number)
        return lambda: structs.replace(honest(), batch=encode_rows(self.data.batches[-1]))


class AlteredResidual(Trainer):
    def compute(self, task_state, step):
        self.state.residual[0] += 0.001
        return super().compute(task_state, step)


class AlteredWeights(Trainer):
    def compute(self, task_state, step):
        self.run.engine.backend.add_votes(self.state.tally, bytes(4))
        return super().compute(task_state, step)


class Reroller(BlockProducer):
    """It varies one field of the header until the hash is low enough."""

    def find_nonce(self, trainer, slot, entry, chosen):
        header = super().find_nonce(trainer, slot, entry, chosen)
        task_states = (self.vary(trainer, header, attempt) for attempt in range(1, 100))
        return header and next(filter(meets_target, task_states), None)


class ChangedZeroNonceBlock(Reroller):
    def vary(self, trainer, header, attempt):
        chosen = structs.replace(header.zero_nonce, time_ms=header.zero_nonce.time_ms + attempt)
        return structs.replace(header, zero_nonce=chosen)


class NoncePastLimit(Reroller):
    def vary(self, trainer, header, attempt):
        limit = count_nonces(self.context.params, trainer.assignment.definition)
        return structs.replace(header, nonce=add_to_nonce(header.nonce, limit + attempt - 1))


class FalseBeacon(Reroller):
    def vary(self, trainer, header, attempt):
        return structs.replace(header, beacon=bls.sign(attempt, header.history))


def make_miner(part):
    class Session(MinerSession):
        trainer_class = part if issubclass(part, Trainer) else Trainer

    class Cheater(Miner):
        session_class = Session
        block_producer_class = part if issubclass(part, BlockProducer) else BlockProducer

    return Cheater


@pytest.mark.parametrize(
    ("part", "judge", "reason"),
    [
        (ForgedNonce, "verifier", Reason.FORGED_NONCE),
        (WrongBatch, "verifier", Reason.WRONG_BATCH),
        (AlteredResidual, "verifier", Reason.ALTERED_RESIDUAL),
        (AlteredWeights, "verifier", Reason.ALTERED_WEIGHTS),
        (ChangedZeroNonceBlock, "replica", Reason.CHANGED_ZERO_NONCE_BLOCK),
        (NoncePastLimit, "replica", Reason.NONCE_PAST_LIMIT),
        (FalseBeacon, "replica", Reason.FALSE_BEACON),
    ],
)
def test_a_false_block_is_rejected_for_its_own_reason(part, judge, reason):
    params = structs.replace(FAST_PARAMS, standing_rests_when_idle=False)
    world = World(0, params=params, overrides={"miner-0": make_miner(part)})
    replicas = [world.get_role(host.name, Replica) for host in world.list_hosts("replica")]
    reviewers = [world.get_role(host.name, Verifier).block_verifier for host in world.list_hosts("verifier")]
    chain = replicas[0].chain

    def count_rejections():
        return sum((it.rejections for it in (replicas if judge == "replica" else reviewers)), Counter())

    assert world.run_until(count_rejections, 20_000)
    height = chain.head.tip.height
    assert world.run_until(lambda: chain.head.tip.height >= height + 2, 20_000)
    assert set(count_rejections()) == {reason}
    assert {stored.block.miner for stored in chain.list_active(1)} == {world.find_node("miner-1")}
