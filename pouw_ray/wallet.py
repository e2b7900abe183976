"""Wallets. Each is a key in the home, and an agent that signs with it while the network runs."""

import re
import time
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from actors.roles.catalogue import find_role
from actors.roles.client.role import Client
from actors.roles.participant.role import Participant
from actors.roles.participant.wallet import FEE_ATOMS
from actors.roles.replica.queries import query_head, query_payment
from actors.runtime.home import Home
from chain.errors import Invalid, Reason
from chain.ledger.types.transactions import Output, Transaction
from chain.task.spec.selection import TICKET_ROLES
from pouw_ray.errors import InputError, PouwError
from pouw_ray.errors.translation import translated
from pouw_ray.formatting.descriptions import DEFAULT_WALLET, NodeNamer, name_agent
from pouw_ray.formatting.money import format_address, parse_address, to_atoms, to_coins
from pouw_ray.ledger import Chain

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment

POLL_SECONDS = 0.1
_WITHOUT_WALLET = {"replica": "chain replica", "gateway": "gateway"}


class Wallet:
    """A key that owns coins, and can pay for tasks or pay others. Get one from `Network.wallet`."""

    def __init__(self, deployment: "Deployment", name: str, node: bytes) -> None:
        self._deployment, self._agent = deployment, name_agent(name)
        self.name = name
        self.address = format_address(node)

    @staticmethod
    @translated()
    def create(name: str, home: str | PathLike[str], passphrase: str | None = None) -> str:
        """Make a key in the home, encrypted if a passphrase is given, and return its address."""
        if name == DEFAULT_WALLET or not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", name):
            raise InputError(f"a wallet's name is a-z, then a-z, 0-9 or _, and not '{DEFAULT_WALLET}'")
        try:
            return format_address(Home(Path(home)).create_key(name_agent(name), passphrase).node)
        except OSError as error:
            raise InputError(f"cannot use {home}: {error.strerror}") from None

    def balance(self) -> dict[str, Any]:
        """Its `spendable`, `immature` and `staked` coins."""
        return next(entry for entry in Chain(self._deployment).balances() if entry["address"] == self.address)

    @translated()
    def send(
        self, to: str, coins: float | str | Decimal, *, fee: float | str | None = None, timeout: float = 120
    ) -> str:
        """Pay an address, a wallet or a node of this home. Returns the transaction's ID once mined."""
        namer = NodeNamer.read(self._deployment)
        output = make_output(namer, to, coins)
        return transfer(
            self._deployment, self._agent, (output,), FEE_ATOMS if fee is None else to_atoms(fee), timeout
        ).hex()

    @translated()
    def collect(self, *, timeout: float = 300) -> float:
        """Take in what this home's workers can spare, and return how many coins that was, once it is mined.

        A worker keeps its stakes, its immature rewards and, unless it has left, the price of 8 more tickets.
        """
        deployment, deadline = self._deployment, time.monotonic() + timeout
        final_height = deployment.query(query_head).checkpoint_height
        workers = [name for name in deployment.read_nodes() if find_role(name) in TICKET_ROLES]
        sent, atoms = deployment.ask_each(workers, Participant.pay_out, parse_address(self.address)), 0
        for payment in filter(None, sent.values()):
            while (fate := deployment.query(query_payment, payment, final_height)) == "absent":
                _pause(
                    deadline,
                    f"after {timeout:g} s the workers' payments are not in a block, and may still land",
                )
            atoms += payment.body.outputs[0].atoms if fate == "mined" else 0
        return to_coins(atoms)


def make_output(namer: NodeNamer, to: str, coins: float | str | Decimal) -> Output:
    owner = next((node for node in namer.names if namer.name(node) == to), None) or parse_address(to)
    if kind := _WITHOUT_WALLET.get(namer.describe(owner)["role"]):
        raise InputError(f"a {kind} has no wallet, so coins sent to it would be lost")
    if not to_atoms(coins):
        raise InputError("the amount must be more than 0")
    return Output(owner, to_atoms(coins))


def transfer(
    deployment: "Deployment", agent: str, outputs: tuple[Output, ...], fee_atoms: int, timeout: float
) -> bytes:
    """Have a wallet's agent make a payment, and wait until it is in a block. Returns its ID."""
    deadline = time.monotonic() + timeout
    height = _find_best_height(deployment)
    while (sent := _try_to_send(deployment, agent, outputs, fee_atoms, height)) is None:
        _pause(deadline, f"after {timeout:g} s the payment was not sent")
    payment, final_height = sent
    while not _is_mined(deployment, agent, payment, final_height):
        state = f"{payment.id.hex()} is not in a block yet, and may still land"
        _pause(deadline, f"after {timeout:g} s the payment {state}")
    return payment.id


def _find_best_height(deployment: "Deployment") -> int:
    replicas = [name for name in deployment.read_nodes() if find_role(name) == "replica"]
    return max((head.tip.height for head in deployment.ask_each(replicas, query_head).values()), default=0)


def _pause(deadline: float, complaint: str) -> None:
    if time.monotonic() > deadline:
        raise PouwError(complaint)
    time.sleep(POLL_SECONDS)


def _try_to_send(
    deployment: "Deployment", agent: str, outputs: tuple[Output, ...], fee_atoms: int, height: int
) -> tuple[Transaction, int] | None:
    """The payment and the height of a checkpoint before it, or None if it is too early to make it."""
    view = deployment.call(agent, Client.read_view)
    # An agent whose replica is still catching up would spend coins that are gone.
    if view is None or view.head.tip.height < height:
        return None
    try:
        return deployment.call(agent, Client.transfer, outputs, fee_atoms), view.head.checkpoint_height
    except Invalid as error:
        # Coins that another payment is using come back as its change.
        held_atoms = sum(coin.atoms for _, coin in view.coins)
        if error.reason is not Reason.OVERSPENT or held_atoms < sum(it.atoms for it in outputs) + fee_atoms:
            raise
        return None


def _is_mined(deployment: "Deployment", agent: str, payment: Transaction, final_height: int) -> bool:
    """That its coins are gone proves nothing: a copy of the key can spend them, and a fork can undo them."""
    if deployment.call(agent, Client.is_transfer_pending, payment.id):
        return False
    fate = deployment.query(query_payment, payment, final_height)
    if fate == "displaced":
        raise PouwError(
            f"the payment {payment.id.hex()} was not made: another transaction spent its coins first; "
            "check the balance, and send it again"
        )
    return fate == "mined"
