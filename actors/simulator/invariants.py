"""What must hold after every run, whoever cheated and whatever failed. Each check yields its breaches."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from actors.roles.client.jobs import SLOTS
from actors.roles.participant.fetching import open_training_data
from actors.roles.replica.chain_store import read_active_block
from actors.roles.replica.verify import hash_state, verify_chain
from actors.simulator.disk import MemoryStore
from actors.simulator.simulation import OverdueError, Simulation
from chain.crypto.hashes import hash_of
from chain.errors import Invalid
from chain.ledger.genesis import make_genesis_state
from chain.ledger.state.ledger import Rulebook
from chain.ledger.state.tables import CLOSED_TASKS, COINS, OPEN_TASKS, TICKETS, coin_key, find_task, read_head
from chain.ledger.transition import apply_block
from chain.ledger.types.block import Block
from chain.ledger.types.records import Ticket
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import OutPoint
from chain.storage import Overlay, ReadableStore
from chain.task.audit.evidence import verify_iteration
from chain.task.audit.full_audit import audit_history
from chain.task.audit.replay import TrainingRun
from chain.task.spec.data import DataSplit
from chain.task.spec.schedule import count_paid_iterations


def check_invariants(simulation: Simulation) -> list[str]:
    """Call it once the faults have healed."""
    checks = (
        check_tasks_end,
        check_replicas_agree,
        check_coins_are_conserved,
        check_honest_stakes,
        check_blocks_replay,
        check_results_pass_audit,
    )
    return [breach for check in checks for breach in check(simulation)]


def _open_chain(simulation: Simulation) -> MemoryStore:
    return simulation.event_log.find_best_replica()[0].disk


def _find_rulebook(simulation: Simulation) -> Rulebook:
    return simulation.event_log.find_best_replica()[0].rulebook


def list_blocks(simulation: Simulation) -> list[Block]:
    disk = _open_chain(simulation)
    stored = (
        read_active_block(disk, height, _find_rulebook(simulation))
        for height in range(1, read_head(disk).tip.height + 1)
    )
    return [verified.block for verified in stored if verified]


def check_tasks_end(simulation: Simulation) -> Iterator[str]:
    """A client takes a task as over only with its model and history in hand, or with the unused fee back."""
    for (client, _), task in zip(simulation.jobs, simulation.list_results(), strict=True):
        if task is None:
            yield f"the task of {client} never ends"
        elif task.outcome in ("stalled", "expired"):
            refund_atoms = sum(output.atoms for output in task.payouts if output.owner == task.client)
            recorded = task.history.task_state.recorded if task.history else 0
            budget = count_paid_iterations(task.assignment) if task.assignment else 1
            if refund_atoms < task.unburnt_fee_atoms * (budget - recorded) // budget:
                yield f"the task of {client} is neither delivered nor refunded"


def check_replicas_agree(simulation: Simulation) -> Iterator[str]:
    disks = [host.disk for host in simulation.world.list_hosts("replica") if host.role]
    with suppress(OverdueError):
        simulation.wait_until(lambda: len({read_head(disk).tip for disk in disks}) == 1, "replicas agree")
    if len(set(map(hash_state, disks))) != 1:
        yield "the replicas disagree after the faults have healed"


def check_coins_are_conserved(simulation: Simulation) -> Iterator[str]:
    try:
        verify_chain(_open_chain(simulation), _find_rulebook(simulation))
    except Invalid as error:
        yield f"the chain and its coins do not add up: {error}"


def check_honest_stakes(simulation: Simulation) -> Iterator[str]:
    """Absence may cost a node that was out of reach its stake. Nothing else may cost an honest one."""
    disk, name = _open_chain(simulation), simulation.world.name_node
    seats = [seat for task in (*OPEN_TASKS.values(disk), *CLOSED_TASKS.values(disk)) for seat in task.seats]
    losses = [(name(seat.node), seat.offence) for seat in seats if seat.forfeit_percent]
    losses += [(name(ticket.owner), "no_show") for ticket in _list_forfeited_tickets(simulation)]
    for loser, offence in losses:
        was_away = loser in simulation.unreachable and offence in ("absence", "flapping", "no_show")
        if loser not in simulation.setting.cheaters and not was_away:
            yield f"honest {loser} loses stake ({offence})"


def _walk_chain(simulation: Simulation) -> Iterator[tuple[Block, ReadableStore, Overlay]]:
    """Each block, with the states before and after it. They are good until the next one is taken."""
    genesis = simulation.world.genesis
    before = make_genesis_state(genesis)
    for block in list_blocks(simulation):
        after = apply_block(_find_rulebook(simulation), genesis, before, block)
        yield block, before, after
        before.redo(after.list_changes())


def _list_forfeited_tickets(simulation: Simulation) -> Iterator[Ticket]:
    for _, before, state in _walk_chain(simulation):
        gone = (
            key for key, value in state.writes.items() if value is None and key.startswith(TICKETS.prefix)
        )
        tickets = [TICKETS.get(before, key.removeprefix(TICKETS.prefix)) for key in gone]
        for ticket in filter(None, tickets):
            refund = COINS.get(state, coin_key(ticket.owner, OutPoint(hash_of("refund", ticket.id), 0)))
            if refund and refund.atoms < ticket.stake_atoms:
                yield ticket


def check_blocks_replay(simulation: Simulation) -> Iterator[str]:
    """Replay each block here, from what its miner put on the wire. No verifier's word counts."""
    for block, _, state in _walk_chain(simulation):
        # The task as it was then, since an upgrade gives the standing task a new session.
        if not _is_replayed(simulation, block, find_task(state, block.work.task)):
            yield f"block {block.height} stands without a true replay"


def _is_replayed(simulation: Simulation, block: Block, task: TaskRecord | None) -> bool:
    open_run = partial(TrainingRun, read_weight=simulation.setting.weights.__getitem__)
    for evidence in simulation.event_log.evidence[block.hash]:
        if task and evidence.message.id == block.header.message:
            with suppress(Invalid):
                verify_iteration(
                    simulation.world.genesis.hash, task.terms, task.committees, evidence, open_run
                )
                return True
    return False


def check_results_pass_audit(simulation: Simulation) -> Iterator[str]:
    genesis = simulation.world.genesis
    for (client, _), task in zip(simulation.jobs, simulation.list_results(), strict=True):
        if task and task.outcome == "evaluated":
            terms = task.terms
            fragments = [
                simulation.setting.fragments[it] for it in DataSplit(terms.definition, terms.seed).training
            ]
            slots = [slot for _, slot in SLOTS.items(simulation.world.hosts[client].disk, terms.session)]
            data = open_training_data(task, fragments, simulation.setting.weights.__getitem__)
            try:
                audit_history(genesis.hash, genesis.params, terms, task.committees, data, slots)
            except Invalid as error:
                yield f"the result of {client} fails its audit: {error}"
