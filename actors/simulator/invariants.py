"""What must hold after every run, whoever cheated and whatever failed. Each check yields its breaches."""

from collections.abc import Iterator
from contextlib import suppress

from actors.client.jobs import SLOTS
from actors.participant.fetching import open_training_data
from actors.replica.chain_store import read_active_block
from actors.replica.verify import hash_state, verify_chain
from actors.simulator.disk import MemoryStore
from actors.simulator.trial import OverdueError, Trial
from chain.crypto.hashes import hash_of
from chain.errors import Invalid
from chain.ledger.block import Block
from chain.ledger.genesis import make_genesis_state
from chain.ledger.records import Ticket
from chain.ledger.state import CLOSED_TASKS, COINS, OPEN_TASKS, TICKETS, coin_key, find_task, read_head
from chain.ledger.transactions import OutPoint
from chain.ledger.transition import apply_block
from chain.task.audit import audit_history
from chain.task.data import Split
from chain.task.evidence import verify_iteration


def check_invariants(trial: Trial) -> list[str]:
    """Call it once the faults have healed."""
    checks = (
        check_tasks_end,
        check_replicas_agree,
        check_coins_are_conserved,
        check_honest_stakes,
        check_blocks_replay,
        check_results_pass_audit,
    )
    return [breach for check in checks for breach in check(trial)]


def _open_chain(trial: Trial) -> MemoryStore:
    return trial.chronicle.find_best_replica()[0].disk


def list_blocks(trial: Trial) -> list[Block]:
    disk = _open_chain(trial)
    stored = (read_active_block(disk, height) for height in range(1, read_head(disk).tip.height + 1))
    return [verified.block for verified in stored if verified]


def check_tasks_end(trial: Trial) -> Iterator[str]:
    """A client takes a task as over only with its model and history in hand, or with its refund."""
    for (client, _), task in zip(trial.jobs, trial.list_results(), strict=True):
        if task is None:
            yield f"the task of {client} never ends"
        elif task.outcome in ("stalled", "expired"):
            refund_atoms = sum(output.atoms for output in task.payouts if output.owner == task.client)
            if refund_atoms < task.fee_atoms:
                yield f"the task of {client} is neither delivered nor refunded"


def check_replicas_agree(trial: Trial) -> Iterator[str]:
    disks = [host.disk for host in trial.world.list_hosts("replica") if host.role]
    with suppress(OverdueError):
        trial.wait_until(lambda: len({read_head(disk).tip for disk in disks}) == 1, "replicas agree")
    if len(set(map(hash_state, disks))) != 1:
        yield "the replicas disagree after the faults have healed"


def check_coins_are_conserved(trial: Trial) -> Iterator[str]:
    try:
        verify_chain(_open_chain(trial))
    except Invalid as error:
        yield f"the chain and its coins do not add up: {error}"


def check_honest_stakes(trial: Trial) -> Iterator[str]:
    """Absence may cost a node that was out of reach its stake. Nothing else may cost an honest one."""
    disk, name = _open_chain(trial), trial.world.name_node
    seats = [seat for task in (*OPEN_TASKS.values(disk), *CLOSED_TASKS.values(disk)) for seat in task.seats]
    losses = [(name(seat.node), seat.offence) for seat in seats if seat.forfeit_percent]
    losses += [(name(ticket.owner), "no_show") for ticket in _list_forfeited_tickets(trial)]
    for loser, offence in losses:
        was_away = loser in trial.unreachable and offence in ("absence", "flapping", "no_show")
        if loser not in trial.setting.cheaters and not was_away:
            yield f"honest {loser} loses stake ({offence})"


def _list_forfeited_tickets(trial: Trial) -> Iterator[Ticket]:
    genesis = trial.world.genesis
    state = make_genesis_state(genesis)
    for block in list_blocks(trial):
        changes = apply_block(genesis, state, block).list_changes()
        gone = (it.key for it in changes if it.after is None and it.key.startswith(TICKETS.prefix))
        tickets = [TICKETS.get(state, key.removeprefix(TICKETS.prefix)) for key in gone]
        state.redo(changes)
        for ticket in filter(None, tickets):
            refund = COINS.get(state, coin_key(ticket.owner, OutPoint(hash_of("refund", ticket.id), 0)))
            if refund and refund.atoms < ticket.stake_atoms:
                yield ticket


def check_blocks_replay(trial: Trial) -> Iterator[str]:
    """Replay each block here, from what its miner put on the wire. No verifier's word counts."""
    for block in list_blocks(trial):
        if not _is_replayed(trial, block):
            yield f"block {block.height} stands without a true replay"


def _is_replayed(trial: Trial, block: Block) -> bool:
    task = find_task(_open_chain(trial), block.work.task)
    for evidence in trial.chronicle.evidence[block.hash]:
        if task and evidence.message.id == block.header.message:
            with suppress(Invalid):
                verify_iteration(trial.world.genesis.hash, task.terms, task.committees, evidence)
                return True
    return False


def check_results_pass_audit(trial: Trial) -> Iterator[str]:
    genesis = trial.world.genesis
    for (client, _), task in zip(trial.jobs, trial.list_results(), strict=True):
        if task and task.outcome == "evaluated":
            terms = task.terms
            fragments = [trial.setting.fragments[it] for it in Split(terms.definition, terms.seed).training]
            slots = [slot for _, slot in SLOTS.items(trial.world.hosts[client].disk, terms.session)]
            data = open_training_data(task, fragments)
            try:
                audit_history(genesis.hash, genesis.params, terms, task.committees, data, slots)
            except Invalid as error:
                yield f"the result of {client} fails its audit: {error}"
