"""Reading and checking a genesis block, and the state in which it leaves the ledger."""

from chain.codec import check_version, decode, encode, peek_version
from chain.crypto.hashes import hash_of
from chain.errors import Reason, require
from chain.ledger.rules.difficulty import compact_target, expand_bits
from chain.ledger.rules.tasks.standing import make_first_term
from chain.ledger.state.tables import BLOCK_INDEX, COINS, HEAD, OPEN_TASKS, coin_key, height_key
from chain.ledger.types.genesis import GENESIS_VERSION, Genesis
from chain.ledger.types.records import BlockIndexEntry, ChainHead, Coin
from chain.ledger.types.transactions import OutPoint
from chain.params import MAX_ATOMS
from chain.storage import Overlay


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
    # The subsidy halves for ever, so all of it adds up to at most twice that of the first period.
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
    """Name a genesis coin. An output's index has only 16 bits, so each 65,536 get an ID of their own."""
    page, place = divmod(index, 1 << 16)
    return OutPoint(hash_of("genesis coins", genesis.hash, page), place)


def make_genesis_state(genesis: Genesis) -> Overlay:
    state, params = Overlay(), genesis.params
    for index, output in enumerate(genesis.coins):
        COINS.put(state, coin_key(output.owner, locate_genesis_coin(genesis, index)), Coin(output.atoms))
    OPEN_TASKS.put(state, genesis.standing.task, make_first_term(genesis))
    index_entry = BlockIndexEntry(
        genesis.hash, 0, genesis.time_ms, params.easiest_bits, b"", params.easiest_bits
    )
    BLOCK_INDEX.put(state, height_key(0), index_entry)
    head = ChainHead(
        recent=(index_entry,),
        clock_ms=0,
        work=bytes(32),
        supply_atoms=sum(output.atoms for output in genesis.coins),
        forfeit_atoms=0,
        ticket_price_atoms=params.min_ticket_atoms,
        previous_ticket_pool=0,
        checkpoint_height=0,
        checkpoint_poll=None,
    )
    HEAD.put(state, b"", head)
    return state
