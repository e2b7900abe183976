"""Joining a network: its genesis block, its chain, the invite's coins, and the workers' first tickets.

Each step looks at what is there already, so a join that was interrupted can simply be run again.
"""

import logging
import time
from statistics import median_low
from typing import TYPE_CHECKING

from msgspec.structs import replace

from actors.roles.catalogue import GATEWAY
from actors.roles.client.role import Client
from actors.roles.gateway.status import GatewayStatus
from actors.roles.participant.role import Participant
from actors.roles.participant.wallet import FEE_ATOMS
from actors.roles.replica import queries
from actors.runtime.files import write_atomically
from actors.runtime.home import Charter, Home, SiteSettings
from chain.crypto.keys import Keys
from chain.errors import Invalid
from chain.ledger.types.genesis import Genesis
from pouw_ray.errors import InputError, PouwError
from pouw_ray.formatting.diagnoses import explain_failures
from pouw_ray.formatting.money import format_address, format_coins, to_coins
from pouw_ray.hosting import funding
from pouw_ray.hosting.invites import Invite
from pouw_ray.hosting.members import list_workers, read_gateway
from pouw_ray.hosting.settings import has_joined
from pouw_ray.hosting.waiting import OnProgress, Patience
from pouw_ray.task.progress_lines import ProgressLines

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment

logger = logging.getLogger(__name__)

# How long dials may fail before a join gives up, and before another command goes on without a link.
_LINK_SECONDS, _BRIEF_LINK_SECONDS = 30, 5
_USED = "this invite has been used or taken back; ask for a new one"


# Before Ray starts


def adopt_invite(home: Home, site: SiteSettings, invite: Invite) -> SiteSettings:
    own = home.read_key_file(GATEWAY)
    contacts = tuple(it for it in invite.contacts if own is None or it.site != own.node)
    if not contacts:
        raise InputError(f"this invite leads to {home.path} itself; give the new site another --home")
    gateway = replace(site.gateway, contacts=contacts)
    return replace(site, gateway=gateway, checkpoint=invite.checkpoint or site.checkpoint)


def find_charter(home: Home, invite: Invite, on_progress: OnProgress) -> Charter:
    """A home that has the genesis block asks nobody, since it may know sites that outlived the invite's."""
    charter = home.read_charter()
    if charter is None:
        return Charter(_fetch_genesis(invite, on_progress), ())
    if charter.genesis.hash != invite.network:
        raise InputError(f"{home.path} belongs to another network than this invite; give another --home")
    return charter


def _fetch_genesis(invite: Invite, on_progress: OnProgress) -> Genesis:
    from actors.runtime.bootstrap import LinkError, fetch_genesis

    failures = []
    for contact in invite.contacts:
        on_progress(f"contacting {contact.address}", 0, 0)
        try:
            return fetch_genesis(contact, invite.network)
        except LinkError as error:
            failures.append((contact, error.failure))
    raise PouwError(explain_failures(failures))


# Once the nodes run


def settle_in(deployment: "Deployment", invite: Invite, on_progress: OnProgress) -> None:
    """Returns once the site is in sync, its coins are spendable, and its workers' tickets are live."""
    patience = Patience(deployment.genesis.params, on_progress)
    _wait_for_sync(deployment, invite.height, patience)
    if keys := invite.keys:
        _redeem(deployment, keys, patience)
    _stake_from_wallet(deployment, patience)
    _wait_for_tickets(deployment, patience)


def fund_joined_newcomers(deployment: "Deployment", on_progress: OnProgress) -> None:
    """At a later start. The site stays up whatever happens, since its other workers hold tickets."""
    patience = Patience(deployment.genesis.params, on_progress)
    try:
        if _list_needy(deployment, patience):
            _wait_for_sync(deployment, 0, patience)
            _stake_from_wallet(deployment, patience)
    except (Invalid, PouwError) as error:
        logger.warning("some workers have no coins for tickets, and were not funded: %s", error)


def catch_up(deployment: "Deployment") -> None:
    """For a command that starts a joined site. Much of what the home holds is of use without a link, too."""
    if has_joined(deployment.home.read_charter()):
        try:
            _wait_for_sync(
                deployment, 0, Patience(deployment.genesis.params, ProgressLines()), _BRIEF_LINK_SECONDS
            )
        except PouwError as error:
            logger.warning("this site's chain may be behind: %s", error)


def has_redeemed(home: Home) -> bool:
    """Whether it has ever tried to take an invite's coins, and so may have tickets."""
    return any((home.path / "redeemed").glob("*"))


def find_target_height(status: GatewayStatus) -> int | None:
    """The middle one of the neighbours' heights, so that one who boasts cannot keep a newcomer waiting."""
    # A link's height comes with its first ping.
    heights = [link.height for link in status.links if link.round_trip_ms is not None]
    return median_low(heights) if heights else None


def _wait_for_sync(
    deployment: "Deployment", least_height: int, patience: Patience, link_seconds: float = _LINK_SECONDS
) -> None:
    linked_at = time.monotonic()
    while True:
        status = read_gateway(deployment)
        if (target := find_target_height(status)) is None:
            if status.failures and time.monotonic() > linked_at + link_seconds:
                raise PouwError(explain_failures(status.failures))
            patience.pause("connecting to other sites")
            continue
        linked_at, target = time.monotonic(), max(target, least_height)
        height = deployment.query(queries.query_head).tip.height
        if height >= target:
            return
        # A snapshot comes in parts, and the height stands still meanwhile.
        patience.pause("syncing the chain", height, target, status.traffic.received_bytes >> 18)


def _list_buyers(deployment: "Deployment", patience: Patience) -> list[bytes]:
    buyers = []
    for name, node in list_workers(deployment).items():
        while (duties := deployment.call(name, Participant.read_duties)) is None:
            patience.pause(f"starting {name}")
        buyers += [node] if duties.is_buying else []
    return buyers


def _list_needy(deployment: "Deployment", patience: Patience) -> list[bytes]:
    """The workers that want tickets, but have no stake and cannot pay for one."""
    buyers = tuple(_list_buyers(deployment, patience))
    least_atoms = deployment.query(queries.query_head).ticket_price_atoms + FEE_ATOMS
    balances = zip(buyers, deployment.query(queries.query_balances, buyers), strict=True)
    return [node for node, it in balances if not it.staked_atoms and it.spendable_atoms < least_atoms]


def _read_wallet(deployment: "Deployment") -> tuple[bytes, int]:
    """Its ID, and what it can spend."""
    wallet = deployment.read_nodes()[funding.AGENT]
    return wallet, deployment.query(queries.query_balances, (wallet,))[0].spendable_atoms


def _redeem(deployment: "Deployment", keys: Keys, patience: Patience) -> None:
    """Sweep the invite's key into the workers' first stakes and the wallet."""
    mark = deployment.home.path / "redeemed" / keys.node.hex()
    if coins := funding.read_coins(deployment, keys):
        needy, (wallet, held_atoms) = _list_needy(deployment, patience), _read_wallet(deployment)
        atoms = sum(coin.atoms for _, coin in coins)
        price_atoms = deployment.query(queries.query_head).ticket_price_atoms
        if needy and not funding.plan_stakes(atoms + held_atoms, needy, price_atoms):
            raise InputError(
                f"{_describe_need(len(needy), price_atoms)}, and this invite has too few; "
                "join with fewer workers, or with a larger invite"
            )
        stakes = funding.plan_stakes(atoms, needy, price_atoms)
        # By this a later run tells its own use of the invite from a stranger's.
        mark.parent.mkdir(mode=0o700, exist_ok=True)
        write_atomically(mark, b"")
        sweep = funding.make_sweep(keys, deployment.genesis.hash, coins, stakes, wallet)
        if funding.send_sweep(deployment, sweep, patience, "collecting the invite's coins"):
            return
    # An earlier run's sweep may have been mined, even just now.
    if not (mark.exists() and _has_coins(deployment)):
        mark.unlink(missing_ok=True)
        raise InputError(_USED)


def _has_coins(deployment: "Deployment") -> bool:
    balances = deployment.query(queries.query_balances, tuple(deployment.read_nodes().values()))
    return any(it.spendable_atoms + it.immature_atoms + it.staked_atoms for it in balances)


def _describe_need(workers: int, price_atoms: int) -> str:
    least = format_coins(to_coins(workers * funding.count_least_stake(price_atoms)))
    return f"a ticket each for {workers} worker{'s' * (workers != 1)} takes over {least}"


def _stake_from_wallet(deployment: "Deployment", patience: Patience) -> None:
    needy, (wallet, atoms) = _list_needy(deployment, patience), _read_wallet(deployment)
    price_atoms = deployment.query(queries.query_head).ticket_price_atoms
    if stakes := funding.plan_stakes(atoms, needy, price_atoms):
        patience.pause("paying the workers' stakes")
        funding.pay_stakes(deployment, stakes)
    elif needy:
        logger.warning(
            "%s, which the wallet lacks; have coins sent to %s, or get an invite with coins, and join again",
            _describe_need(len(needy), price_atoms),
            format_address(wallet),
        )


def _wait_for_tickets(deployment: "Deployment", patience: Patience) -> None:
    """Also for the wallet's agent to see the chain that has its coins."""
    height = deployment.query(queries.query_head).tip.height
    buyers = set(_list_buyers(deployment, patience))
    while True:
        # The price may rise beyond a worker's means meanwhile.
        wanted = buyers.difference(_list_needy(deployment, patience))
        ready = wanted & {
            it.node for it in deployment.query(queries.query_stakes) if it.live_tickets or it.seats
        }
        view = deployment.call(funding.AGENT, Client.read_view)
        if ready == wanted and view and view.head.tip.height >= height:
            return
        maturing = (
            min(view.head.tip.height - height, deployment.genesis.params.ticket_maturity_blocks)
            if view
            else 0
        )
        patience.pause("buying tickets", len(ready), len(wanted), maturing)
