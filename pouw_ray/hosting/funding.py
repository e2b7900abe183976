"""Coins for workers that the genesis block does not know, and emptying an invite's key."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

from actors.roles.founding import NODE_FUNDS_ATOMS
from actors.roles.participant.role import Participant
from actors.roles.participant.tickets import TICKETS_HELD
from actors.roles.participant.wallet import FEE_ATOMS
from actors.roles.replica import queries
from actors.roles.replica.relay import DUST_ATOMS
from chain.crypto.keys import Keys
from chain.crypto.signed import sign
from chain.errors import Invalid
from chain.ledger.types.records import Coin
from chain.ledger.types.transactions import (
    MAX_INPUTS,
    OutPoint,
    Output,
    Transaction,
    TransactionBody,
    Transfer,
)
from chain.params import COIN
from pouw_ray.errors import PouwError
from pouw_ray.formatting.descriptions import DEFAULT_WALLET, name_agent
from pouw_ray.hosting.members import list_workers
from pouw_ray.hosting.waiting import Patience
from pouw_ray.wallet import transfer

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment

logger = logging.getLogger(__name__)

AGENT = name_agent(DEFAULT_WALLET)
Coins = Sequence[tuple[OutPoint, Coin]]

_FUNDING_SECONDS = 300
# For the fees of a worker's purchases, a thousand of them.
_FEES_ATOMS = COIN // 10
# Other sites relay a payment whose fee pays for its size. This is more than any input or output asks.
_FEE_PER_PART_ATOMS = 200


def compute_fee(parts: int) -> int:
    return FEE_ATOMS + parts * _FEE_PER_PART_ATOMS


def count_least_stake(price_atoms: int) -> int:
    return price_atoms + _FEES_ATOMS


def plan_stakes(atoms: int, workers: Sequence[bytes], price_atoms: int) -> tuple[Output, ...]:
    """Equal shares that buy whole tickets, or none if that is not even one each.

    A share is two hands of tickets at the most, since seats tie up stakes while their successors are bought.
    The wallet keeps at least half, unless the workers would then go without.
    """
    spare_atoms = atoms - compute_fee(len(workers) + MAX_INPUTS) - DUST_ATOMS
    if not workers or spare_atoms < len(workers) * count_least_stake(price_atoms):
        return ()
    tickets = min(max(spare_atoms // 2 // len(workers) // price_atoms, 1), 2 * TICKETS_HELD)
    share_atoms = min(tickets * price_atoms + _FEES_ATOMS, spare_atoms // len(workers))
    return tuple(Output(node, share_atoms) for node in workers)


def make_sweep(
    keys: Keys, network: bytes, coins: Coins, stakes: tuple[Output, ...], wallet: bytes
) -> Transaction:
    """Spend all of a key's coins: on these stakes, and the rest to the wallet."""
    fee_atoms = compute_fee(len(coins) + len(stakes))
    rest_atoms = sum(coin.atoms for _, coin in coins) - sum(it.atoms for it in stakes) - fee_atoms
    inputs = tuple(outpoint for outpoint, _ in coins)
    return sign(keys, network, TransactionBody(Transfer(), inputs, (*stakes, Output(wallet, rest_atoms))))


def read_coins(deployment: "Deployment", keys: Keys) -> Coins:
    """Those of an invite's key that are worth a fee. Anyone can send it dust."""
    coins = deployment.query(queries.query_coins, keys.node, MAX_INPUTS)
    return [it for it in coins if it[1].atoms >= compute_fee(1) + DUST_ATOMS]


def send_sweep(deployment: "Deployment", sweep: Transaction, patience: Patience, activity: str) -> bool:
    """Returns whether it was mined, and not another payment of the same coins."""
    final_height = deployment.query(queries.query_head).checkpoint_height
    while (fate := deployment.query(queries.query_payment, sweep, final_height)) == "absent":
        deployment.call(AGENT, Participant.forward, sweep)
        patience.pause(activity)
    return fate == "mined"


def fund_founders_newcomers(deployment: "Deployment") -> None:
    """Nodes that were added after the genesis block get as much as those in it."""
    workers = tuple(list_workers(deployment).values())
    balances = zip(workers, deployment.query(queries.query_balances, workers), strict=True)
    outputs = tuple(
        Output(node, NODE_FUNDS_ATOMS) for node, it in balances if not it.spendable_atoms + it.staked_atoms
    )
    try:
        if outputs:
            pay_stakes(deployment, outputs)
    except (Invalid, PouwError) as error:
        # The network must start all the same, or nobody could ever refill the wallet.
        logger.warning(
            "%d nodes have no coins for tickets, and the default wallet did not fund them: %s",
            len(outputs),
            error,
        )


def pay_stakes(deployment: "Deployment", stakes: tuple[Output, ...]) -> None:
    transfer(deployment, AGENT, stakes, compute_fee(len(stakes) + MAX_INPUTS), _FUNDING_SECONDS)
