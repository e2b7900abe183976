"""What must hold after every run, whoever cheated and whatever failed. Each check yields its breaches."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import TypeVar

from actors.roles.client.jobs import SLOTS
from actors.roles.participant.fetching import open_training_data
from actors.roles.replica.chain_store import read_active_block
from actors.roles.replica.snapshots import BASE, cut_pieces
from actors.roles.replica.verify import hash_state, verify_chain
from actors.simulator.disk import MemoryStore
from actors.simulator.simulation import OverdueError, Simulation
from chain.crypto.hashes import hash_of
from chain.errors import Invalid
from chain.ledger.genesis import make_genesis_state
from chain.ledger.state.ledger import Rulebook
from chain.ledger.state.tables import (
    BONDS,
    CLOSED_TASKS,
    COINS,
    OPEN_TASKS,
    SUMMONSES,
    TICKETS,
    coin_key,
    find_task,
    read_head,
)
from chain.ledger.transition import apply_block
from chain.ledger.types.block import Block
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import OutPoint
from chain.storage import Overlay, ReadableStore, Table
from chain.task.audit.evidence import verify_iteration
from chain.task.audit.full_audit import audit_history
from chain.task.audit.replay import TrainingRun
from chain.task.spec.data import DataSplit
from chain.task.spec.schedule import count_paid_iterations

T = TypeVar("T")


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
    # One that began at a checkpoint has less history.
    has_base = any(BASE.get(disk, b"") for disk in disks)
    if len({cut_pieces(disk)[0] if has_base else hash_state(disk) for disk in disks}) != 1:
        yield "the replicas disagree after the faults have healed"


def check_coins_are_conserved(simulation: Simulation) -> Iterator[str]:
    try:
        verify_chain(_open_chain(simulation), _find_rulebook(simulation))
    except Invalid as error:
        yield f"the chain and its coins do not add up: {error}"


def check_honest_stakes(simulation: Simulation) -> Iterator[str]:
    """A node that was out of reach may be fined for missing a deadline of the chain. No other may."""
    for loser, offence in list_honest_losses(simulation):
        if not (loser in simulation.unreachable and offence in ("no_show", "summons")):
            yield f"honest {loser} loses stake ({offence})"


def list_honest_losses(simulation: Simulation) -> list[tuple[str, str]]:
    """Each honest host that has lost stake, and why. Those that run first get time to answer a summons."""
    world, cheaters = simulation.world, simulation.setting.cheaters

    def list_summoned() -> list[str]:
        names = (world.name_node(summons.node) for summons in SUMMONSES.values(_open_chain(simulation)))
        return [name for name in names if name not in cheaters]

    with suppress(OverdueError):
        simulation.wait_until(lambda: not any(world.hosts[it].role for it in list_summoned()), "all answer")
    disk = _open_chain(simulation)
    seats = [seat for task in (*OPEN_TASKS.values(disk), *CLOSED_TASKS.values(disk)) for seat in task.seats]
    losses = [(seat.node, seat.offence) for seat in seats if seat.forfeit_percent]
    for _, before, after in _walk_chain(simulation):
        losses += _list_losses_in_block(before, after)
    named = [(world.name_node(node), offence) for node, offence in losses]
    return [it for it in named if it[0] not in cheaters] + [(name, "summons") for name in list_summoned()]


def _walk_chain(simulation: Simulation) -> Iterator[tuple[Block, ReadableStore, Overlay]]:
    """Each block, with the states before and after it. They are good until the next one is taken."""
    genesis = simulation.world.genesis
    before = make_genesis_state(genesis)
    for block in list_blocks(simulation):
        after = apply_block(_find_rulebook(simulation), genesis, before, block)
        yield block, before, after
        before.redo(after.list_changes())


def _list_deleted(table: Table[T], before: ReadableStore, after: Overlay) -> list[T]:
    gone = (key for key, value in after.writes.items() if value is None and key.startswith(table.prefix))
    return list(filter(None, (table.get(before, key.removeprefix(table.prefix)) for key in gone)))


def _list_losses_in_block(before: ReadableStore, after: Overlay) -> Iterator[tuple[bytes, str]]:
    """A ticket or a summons that is gone must have come back whole as a coin, or have become a seat."""

    def find_refund(owner: bytes, source: bytes) -> int:
        coin = COINS.get(after, coin_key(owner, OutPoint(hash_of("refund", source), 0)))
        return coin.atoms if coin else 0

    def count_seats(state: ReadableStore, node: bytes) -> int:
        tasks = (*OPEN_TASKS.values(state), *CLOSED_TASKS.values(state))
        return sum(seat.node == node and seat.stake_atoms > 0 for task in tasks for seat in task.seats)

    unrefunded: Counter[bytes] = Counter()
    for ticket in _list_deleted(TICKETS, before, after):
        refund_atoms = find_refund(ticket.owner, ticket.id)
        unrefunded[ticket.owner] += not refund_atoms
        if 0 < refund_atoms < ticket.stake_atoms:
            yield ticket.owner, "no_show"
    for node, count in (+unrefunded).items():
        if count > count_seats(after, node) - count_seats(before, node):
            yield node, "a ticket is burnt"
    for summons in _list_deleted(SUMMONSES, before, after):
        if not find_refund(summons.node, hash_of("summons", summons.task)):
            yield summons.node, "summons"
    for node, bond in BONDS.items(before):
        if BONDS.get(after, node) is None and bond.release_height > read_head(after).tip.height:
            yield node, "double_vote"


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
