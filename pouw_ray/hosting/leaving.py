"""Leaving a network without losing stake, and without taking its chain along."""

import logging
import time
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from actors.roles.catalogue import find_role
from actors.roles.participant.role import Duties, Participant
from actors.roles.replica import queries
from chain.ledger.rules.tasks.standing import can_mine, can_notarise, find_lead
from chain.ledger.rules.tasks.succession import needs_new_term
from chain.ledger.types.records import Ticket
from chain.ledger.types.task_record import TaskRecord
from chain.params import Params
from pouw_ray.errors import PouwError
from pouw_ray.formatting.diagnoses import explain_failures
from pouw_ray.hosting.members import list_workers, read_gateway, set_leaving
from pouw_ray.hosting.waiting import POLL_SECONDS, OnProgress

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment

logger = logging.getLogger(__name__)

# In probes, a minute on `wan`: how long a client who is there needs to ask for its result.
_DELIVERY_PROBES = 12


class Departure:
    """What the chain says of a site that wants to leave. It does no I/O."""

    def __init__(
        self,
        params: Params,
        own: Collection[bytes],
        tasks: Sequence[TaskRecord],
        tickets: Sequence[Ticket],
        height: int,
    ) -> None:
        self._params, self._own, self._tasks, self._height = params, set(own), tasks, height
        self._tickets = [ticket for ticket in tickets if ticket.owner not in own]
        # A member of a term who holds no ticket has left, or is about to.
        self._stayers = {ticket.owner for ticket in self._tickets}

    def find_vacancy(self, has_verifiers: bool) -> str | None:
        """What no other site could take over, if anything."""
        verifiers = {ticket.owner for ticket in self._tickets if ticket.role == "verifier"}
        majority = self._params.verifiers // 2 + 1
        if self._leads() and not needs_new_term(
            self._tasks, self._tickets, self._height + self._params.ticket_maturity_blocks
        ):
            return "the standing task, which takes 3 supervisors and 2 miners"
        if has_verifiers and len(verifiers) < majority:
            return f"the verifying of blocks, which takes {majority} verifiers"
        return None

    def find_wait(self, duties: Mapping[str, Duties | None]) -> str | None:
        """The first thing that the site must still do, short of delivering results."""
        if silent := [name for name, its in duties.items() if its is None]:
            return f"waiting for {', '.join(silent)} to answer"
        known = list(filter(None, duties.values()))
        if tasks := {task for its in known for task in its.tasks}:
            return f"finishing {_count(len(tasks), 'task')}"
        if tickets := sum(its.tickets for its in known):
            return f"returning {_count(tickets, 'ticket')}"
        if any(its.transactions for its in known):
            return "waiting for a block with this site's last transactions"
        if self._leads():
            due = _count(-self._height % self._params.checkpoint_blocks, "block")
            return f"mining until a checkpoint hands the standing task to other sites ({due} to the next)"
        if notarised := self._count_notarised():
            return f"notarising {_count(notarised, 'task')} of other sites"
        return None

    def _leads(self) -> bool:
        lead = find_lead(self._tasks)
        return not self._own.isdisjoint(lead.parties) and not can_mine(lead, self._stayers)

    def _count_notarised(self) -> int:
        """The open tasks whose notaries could not sign without this site."""
        terms = (
            it for it in self._tasks if it.is_standing and not self._own.isdisjoint(it.standing_supervisors)
        )
        needy = {term.id for term in terms if not can_notarise(term, self._stayers)}
        return sum(task.contract.notaries in needy for task in self._tasks if task.contract)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def withdraw(deployment: "Deployment", on_progress: OnProgress) -> list[str]:
    """Returns once the site may stop, with the IDs of the tasks whose results were not delivered."""
    read_gateway(deployment)
    _read_departure(deployment)
    set_leaving(deployment, True)
    grace_seconds, busy_at = _DELIVERY_PROBES * deployment.genesis.params.probe_ms / 1_000, time.monotonic()
    while True:
        duties, status = _read_duties(deployment), read_gateway(deployment)
        wait = _read_departure(deployment).find_wait(duties)
        results = sorted({task.hex() for its in duties.values() if its for task in its.results})
        if wait or status.downloads or status.held_bytes:
            busy_at = time.monotonic()
        if not wait and (not results or time.monotonic() > busy_at + grace_seconds):
            break
        activity = wait or f"delivering {_count(len(results), 'result')}"
        is_cut_off = status.failures and not status.links
        on_progress(f"{activity}, but {explain_failures(status.failures)}" if is_cut_off else activity, 0, 0)
        time.sleep(POLL_SECONDS)
    if results:
        logger.warning(
            "%s could not be delivered, since the other side is away; the home keeps what it has, "
            "and tries again after `pouw network up`",
            _count(len(results), "result"),
        )
    return results


def _read_departure(deployment: "Deployment") -> Departure:
    """Raises if the chain would halt. The site then goes on as before, as when two try to leave at once."""
    workers, height = list_workers(deployment), deployment.query(queries.query_head).tip.height
    tasks, tickets = deployment.query(queries.query_open_tasks), deployment.query(queries.query_tickets)
    departure = Departure(deployment.genesis.params, set(workers.values()), tasks, tickets, height)
    if vacancy := departure.find_vacancy(any(find_role(name) == "verifier" for name in workers)):
        set_leaving(deployment, False)
        raise PouwError(
            f"the other sites hold too few tickets to take over {vacancy}, so the chain would halt; "
            "leave once more of those have joined, or stop anyway with `pouw network down`"
        )
    return departure


def _read_duties(deployment: "Deployment") -> dict[str, Duties | None]:
    """Those of each worker, and of each wallet that is not locked."""
    wallets = [name for name in deployment.read_nodes() if find_role(name) == "client"]
    workers = list(list_workers(deployment))
    return dict.fromkeys(workers) | deployment.ask_each([*workers, *wallets], Participant.read_duties)
