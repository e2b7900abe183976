"""The genesis block: a network's constants, its first coins, and those who keep it going at first."""

from functools import cached_property

from chain.codec import U16, U63, Record, check_version, decode, encode, peek_version
from chain.crypto.hashes import hash_of
from chain.crypto.keys import NodeId
from chain.errors import Reason, require
from chain.ledger.difficulty import compact_target, expand_bits
from chain.ledger.records import Coin, Head, Stamp
from chain.ledger.state import COINS, HEAD, OPEN_TASKS, STAMPS, Overlay, coin_key, height_key
from chain.ledger.task_record import Keying, TaskRecord
from chain.ledger.transactions import OutPoint, Output
from chain.params import MAX_ATOMS, Params
from chain.task.assignment import Assignment, Committee

GENESIS_VERSION = 1


class Genesis(Record, frozen=True, dict=True):
    version: U16
    params: Params
    time_ms: U63
    coins: tuple[Output, ...]
    standing: Assignment
    standing_keying: Keying
    standing_committee: Committee
    # They stand in when too few verifier tickets are live.
    verifiers: tuple[NodeId, ...]

    @cached_property
    def hash(self) -> bytes:
        """Also the network's name in every signature."""
        return hash_of("genesis", self)


def decode_genesis(data: bytes) -> Genesis:
    """The version is read first, because a newer genesis block may have other fields."""
    check_version("the genesis block", peek_version(data), GENESIS_VERSION)
    genesis = decode(Genesis, data)
    _check_rules(genesis)
    return genesis


def check_genesis(genesis: Genesis) -> None:
    """Refuse constants under which the rules would mint coins, or could never make a block."""
    decode_genesis(encode(genesis))


def _check_rules(genesis: Genesis) -> None:
    params, target = genesis.params, expand_bits(genesis.params.easiest_bits)
    most_atoms = sum(coin.atoms for coin in genesis.coins) + 2 * params.subsidy_atoms * params.halving_blocks
    for holds, detail in (
        (params.miners_percent + params.supervisors_percent <= 100, "the shares of a fee exceed 100%"),
        (
            params.verifiers_subsidy_percent + params.standing_subsidy_percent <= 100,
            "the shares of a block's reward exceed 100%",
        ),
        (params.checkpoint_quorum <= params.checkpoint_validators, "the checkpoint quorum is out of reach"),
        (
            0 < target < 1 << 256 and compact_target(target) == params.easiest_bits,
            "easiest_bits is no target",
        ),
        (most_atoms <= MAX_ATOMS, f"the supply would exceed {MAX_ATOMS} atoms"),
        (genesis.verifiers, "a network needs a verifier"),
    ):
        require(holds, Reason.BAD_GENESIS, detail)


def locate_genesis_coin(genesis: Genesis, index: int) -> OutPoint:
    page, place = divmod(index, 1 << 16)
    return OutPoint(hash_of("genesis coins", genesis.hash, page), place)


def make_genesis_state(genesis: Genesis) -> Overlay:
    state, params, standing = Overlay(), genesis.params, genesis.standing
    for index, output in enumerate(genesis.coins):
        COINS.put(state, coin_key(output.owner, locate_genesis_coin(genesis, index)), Coin(output.atoms))
    task = TaskRecord(
        id=standing.task,
        client=b"",
        fee_atoms=0,
        definition=standing.definition,
        phase="training",
        supervisors=len(genesis.standing_committee.members),
        assignment=standing,
        ceremonies=(genesis.standing_keying,),
        committees=(genesis.standing_committee,),
    )
    OPEN_TASKS.put(state, task.id, task)
    stamp = Stamp(genesis.hash, 0, genesis.time_ms, params.easiest_bits, b"", params.easiest_bits)
    STAMPS.put(state, height_key(0), stamp)
    head = Head(
        recent=(stamp,),
        clock_ms=0,
        work=bytes(32),
        supply_atoms=sum(output.atoms for output in genesis.coins),
        forfeit_atoms=0,
        ticket_price_atoms=params.min_ticket_atoms,
        previous_ticket_pool=0,
        checkpoint_height=0,
        ballot=None,
    )
    HEAD.put(state, b"", head)
    return state
