"""Making a new network's genesis block, with its first coins and its standing task.

The standing task's supervisors make their DKG deals beforehand. Whoever founds the network only gathers
those, and so does not learn the group's secret key.
"""

from collections.abc import Mapping, Sequence
from functools import cache

from actors.datasets import load_digits
from chain.crypto import dkg
from chain.crypto.dkg import Deal
from chain.crypto.hashes import hash_of
from chain.errors import Reason, require
from chain.ledger.genesis import check_genesis
from chain.ledger.types.genesis import GENESIS_VERSION, Genesis
from chain.ledger.types.task_record import DkgRound
from chain.ledger.types.transactions import Output
from chain.params import COIN, Params
from chain.task.spec.assignment import Assignment, Committee
from chain.task.spec.data import cut_fragments
from chain.task.spec.definition import DataDeclaration, Holdout, StopRule, TaskDefinition
from chain.work import Constant, Dense, Flatten, Relu, Sgd, TrainingConfig

STANDING_MINERS = 2
STANDING_SUPERVISORS = 3
NODE_FUNDS_ATOMS = 10_000 * COIN
# In several coins, so that the client can pay for several tasks in one block.
CLIENT_FUNDS_ATOMS = (1_000_000 * COIN,) * 16


@cache
def cut_standing_data() -> tuple[DataDeclaration, tuple[bytes, ...]]:
    return cut_fragments(load_digits(), hash_of("standing data"))


def define_standing_task() -> TaskDefinition:
    """The task that supplies blocks when no client's task does (the paper's "Mining").

    It only retrains a small perceptron on the bundled digits, and nobody receives the model.
    """
    layers = (Flatten(), Dense(24), Relu(), Dense(10))
    config = TrainingConfig(
        (1, 8, 8), 10, layers, "cross_entropy", "xavier", Sgd(0.05), Constant(), 0.05, "standard"
    )
    return TaskDefinition(
        name="standing",
        config=config,
        data=cut_standing_data()[0],
        batch_size=32,
        stop=StopRule(epochs=40),
        test_fraction_ppm=20_000,
        validation=Holdout(20_000),
        assignment="interleaved",
        metrics=("accuracy",),
        miners=STANDING_MINERS,
        hardware="any",
        expected_seconds=0,
    )


def name_ceremony(salt: bytes) -> bytes:
    return hash_of("genesis ceremony", salt)


def make_genesis(
    params: Params,
    time_ms: int,
    salt: bytes,
    nodes: Mapping[str, Sequence[bytes]],
    deals: Mapping[bytes, Deal],
) -> Genesis:
    """`nodes` are listed by role. The standing supervisors made `deals` for `name_ceremony(salt)`."""
    members = tuple(sorted(deals))
    for deal in deals.values():
        require(deal.ceremony == name_ceremony(salt), Reason.BAD_DEAL, "it is for another ceremony")
        dkg.check_deal(deal, len(members))
    workers = [node for role in ("miner", "supervisor", "verifier", "evaluator") for node in nodes[role]]
    coins = [Output(client, atoms) for client in nodes["client"] for atoms in CLIENT_FUNDS_ATOMS]
    miners = tuple(sorted(nodes["miner"][:STANDING_MINERS]))
    genesis = Genesis(
        version=GENESIS_VERSION,
        params=params,
        time_ms=time_ms,
        coins=(*coins, *(Output(node, NODE_FUNDS_ATOMS) for node in workers)),
        standing=Assignment(hash_of("standing task", salt), define_standing_task(), salt, miners, (), True),
        standing_dkg_round=DkgRound(
            name_ceremony(salt), members, 0, tuple(sorted(deals.items())), (), members
        ),
        standing_committee=Committee(members, dkg.compute_group_key(list(deals.values()))),
        verifiers=tuple(nodes["verifier"]),
    )
    check_genesis(genesis)
    return genesis
