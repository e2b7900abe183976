"""The nodes of a test network, with their real keys, and its genesis block."""

from collections.abc import Sequence
from functools import cache

from actors.roles.founding import make_genesis, name_ceremony
from chain.crypto import bls, dkg
from chain.crypto.countersigning import countersign
from chain.crypto.hashes import hash_of
from chain.crypto.keys import Keys
from chain.crypto.threshold import combine, compute_threshold
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.task_record import DkgRound
from chain.params import Params

START_MS = 1_800_000_000_000
KEYS: dict[bytes, Keys] = {}


def make_nodes(role: str, count: int) -> list[Keys]:
    """Sorted by ID, as the ledger sorts them."""
    nodes = [Keys(hash_of("test key", role, index)) for index in range(count)]
    KEYS.update({keys.node: keys for keys in nodes})
    return sorted(nodes, key=lambda keys: keys.node)


MINERS = make_nodes("miner", 6)
SUPERVISORS = make_nodes("supervisor", 5)
VERIFIERS = make_nodes("verifier", 3)
EVALUATORS = make_nodes("evaluator", 4)
REPLICAS = make_nodes("replica", 3)
CLIENT, ALICE = make_nodes("client", 2)
BOB, STRANGER = make_nodes("penniless", 2)


def list_ids(nodes: Sequence[Keys]) -> list[bytes]:
    return [keys.node for keys in nodes]


@cache
def found_network(params: Params, name: str = "test") -> Genesis:
    salt, founders = hash_of("salt", name), list_ids(SUPERVISORS[:3])
    deals = {node: dkg.make_deal(KEYS[node], name_ceremony(salt), founders) for node in founders}
    nodes = {
        "miner": list_ids(MINERS),
        "supervisor": list_ids(SUPERVISORS),
        "verifier": list_ids(VERIFIERS),
        "evaluator": list_ids(EVALUATORS),
        "client": list_ids([CLIENT, ALICE]),
    }
    return make_genesis(params, START_MS, salt, nodes, deals)


@cache
def open_key_share(dkg_round: DkgRound, member: bytes) -> dkg.KeyShare:
    shares = [
        dkg.open_share(KEYS[member], dkg_round.members, dealer, deal) for dealer, deal in dkg_round.deals
    ]
    return dkg.join_shares(shares, [deal for _, deal in dkg_round.deals])


def sign_as_committee(dkg_round: DkgRound, message: bytes, signers: int | None = None) -> bytes:
    count = signers or compute_threshold(len(dkg_round.members))
    secrets = [open_key_share(dkg_round, member).secret for member in dkg_round.members[:count]]
    return combine({rank: bls.sign(secret, message) for rank, secret in enumerate(secrets)}, count)


@cache
def find_group_key(dkg_round: DkgRound) -> bytes:
    return dkg.compute_group_key([deal for _, deal in dkg_round.deals])


def sign_as_notaries(standing: DkgRound, group_key: bytes, message: bytes) -> bytes:
    count = compute_threshold(len(standing.members))
    secrets = [open_key_share(standing, member).secret for member in standing.members[:count]]
    return combine({rank: countersign(it, group_key, message) for rank, it in enumerate(secrets)}, count)
