"""Making invites, and taking back the coins of those that nobody has used.

The key of each funded invite is kept in the inviter's home, as `invites/ID`.
"""

import secrets
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from actors.roles.catalogue import find_role
from actors.roles.participant.wallet import FEE_ATOMS
from actors.roles.replica import queries
from actors.roles.replica.role import Replica
from actors.runtime.files import write_atomically
from actors.runtime.home import Home
from chain.crypto.keys import Keys
from chain.ledger.types.transactions import Output
from chain.params import COIN
from pouw_ray.errors import InputError
from pouw_ray.formatting.money import format_coins, to_atoms, to_coins
from pouw_ray.hosting import funding
from pouw_ray.hosting.invites import Invite, format_invite, parse_invite
from pouw_ray.hosting.members import read_gateway
from pouw_ray.hosting.waiting import OnProgress, Patience, count_patience_seconds
from pouw_ray.wallet import transfer

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment

# With less, other sites would go on taking the newcomer for a stranger.
_LEAST_ATOMS = COIN // 5


def read_gift(coins: float | str | Decimal) -> int:
    if 0 < (atoms := to_atoms(coins)) < _LEAST_ATOMS:
        raise InputError(f"an invite holds no coins, or at least {format_coins(to_coins(_LEAST_ATOMS))}")
    return atoms


def name_invite(keys: Keys) -> str:
    return keys.node[1:7].hex()


def make_invite(deployment: "Deployment", coins: float | str | Decimal) -> str:
    atoms, contacts = read_gift(coins), read_gateway(deployment).contacts
    if not contacts:
        raise InputError("this site knows of none that listens; start it with --listen HOST:PORT")
    seed = _fund_key(deployment, atoms) if atoms else None
    health = deployment.check_health(name for name in deployment.read_nodes() if find_role(name) == "replica")
    replica = next((name for name, its in health.items() if its and its.is_running), "replica-0")
    checkpoint = deployment.call(replica, Replica.make_snapshot)
    height = deployment.query(queries.query_head).tip.height
    return format_invite(Invite(deployment.genesis.hash, height, checkpoint, contacts, seed))


def _fund_key(deployment: "Deployment", atoms: int) -> bytes:
    """The key is on disk before it is paid, so that no interruption loses the coins."""
    seed, folder = secrets.token_bytes(32), deployment.home.path / "invites"
    keys = Keys(seed)
    folder.mkdir(mode=0o700, exist_ok=True)
    write_atomically(folder / name_invite(keys), seed, 0o600)
    # The newcomer's fee comes on top, so that a client gets the very amount.
    gift = Output(keys.node, atoms + funding.compute_fee(1))
    transfer(deployment, funding.AGENT, (gift,), FEE_ATOMS, count_patience_seconds(deployment.genesis.params))
    return seed


def _read_keys(home: Home) -> list[Keys]:
    """Oldest first."""
    paths = sorted((home.path / "invites").glob("[0-9a-f]*"), key=lambda path: path.stat().st_mtime)
    return [Keys(path.read_bytes()) for path in paths]


def list_unused(deployment: "Deployment") -> list[dict[str, Any]]:
    held = ((keys, funding.read_coins(deployment, keys)) for keys in _read_keys(deployment.home))
    return [{"id": name_invite(keys), "coins": _count_gift(coins)} for keys, coins in held if coins]


def _count_gift(coins: funding.Coins) -> float:
    return to_coins(sum(coin.atoms for _, coin in coins) - funding.compute_fee(len(coins)))


def take_back(deployment: "Deployment", keys: Keys, on_progress: OnProgress) -> float:
    """Returns the coins that the default wallet got."""
    wallet, patience = (
        deployment.read_nodes()[funding.AGENT],
        Patience(deployment.genesis.params, on_progress),
    )
    if coins := funding.read_coins(deployment, keys):
        sweep = funding.make_sweep(keys, deployment.genesis.hash, coins, (), wallet)
        if funding.send_sweep(deployment, sweep, patience, "taking back the invite's coins"):
            return _count_gift(coins)
    raise InputError("this invite has no coins to take back: it has been used, or taken back already")


def find_keys(home: Home, text: str) -> Keys:
    """Those of one of this home's invites, by the invite itself or by the start of its ID."""
    start = text.strip().lower()
    if start.startswith("pouw-"):
        keys = parse_invite(text).keys
        start = name_invite(keys) if keys else ""
    found = [keys for keys in _read_keys(home) if start and name_invite(keys).startswith(start)]
    if len(found) != 1:
        raise InputError(
            f"{len(found) or 'no'} funded invites of this home match; see `pouw network invites`"
        )
    return found[0]
