"""Expectations that several scenarios share: who is caught, on what evidence, and who is paid."""

from collections.abc import Sequence

from actors.roles.replica.role import Replica
from actors.simulator.invariants import list_blocks
from actors.simulator.profit import compute_profit
from actors.simulator.simulation import Simulation
from chain.errors import Reason
from chain.ledger.state.tables import SUMMONSES
from chain.params import COIN
from chain.task.history.events import InquiryCause

# Honest runs of the simulated task end between 0.9 and 0.98.
MIN_ACCURACY = 0.85


def compute_gain(simulation: Simulation, name: str) -> int:
    """What the task paid a host, less what it had staked."""
    task, node = simulation.task, simulation.world.find_node(name)
    paid_atoms = sum(output.atoms for output in task.payouts if output.owner == node)
    return paid_atoms - sum(seat.stake_atoms for seat in task.seats if seat.node == node)


def find_accuracy(simulation: Simulation) -> float:
    conclusion = simulation.task.conclusion
    return max((score.metrics[0] for score in conclusion.scores), default=0) if conclusion else 0


def list_causes(simulation: Simulation, name: str) -> list[InquiryCause]:
    """Why each inquiry into a miner was opened."""
    inquiries = dict.fromkeys(inquiry for slot in simulation.slots for inquiry in slot.task_state.inquiries)
    return [
        it.cause
        for it in inquiries
        if simulation.task_state.members[it.member].node == simulation.world.find_node(name)
    ]


def count_blocks(simulation: Simulation, name: str) -> int:
    """Those that a miner won with the client's task."""
    node = simulation.world.find_node(name)
    return sum(
        block.miner == node and block.work.task == simulation.task.id for block in list_blocks(simulation)
    )


def count_rejections(simulation: Simulation, reason: Reason) -> int:
    replicas = (host.role for host in simulation.world.list_hosts("replica"))
    return sum(replica.rejections[reason] for replica in replicas if isinstance(replica, Replica))


def expect_delivery(simulation: Simulation) -> None:
    accuracy = find_accuracy(simulation)
    is_good = simulation.task.outcome == "evaluated" and accuracy >= MIN_ACCURACY
    simulation.expect(is_good, f"the client gets a sound model (test accuracy {accuracy:.1%})")


def expect_paid(simulation: Simulation, but: tuple[str, ...] = ()) -> None:
    """All who have a seat, less any auditor for whom the beacon happened to pick nothing."""
    log = simulation.task_state.work_log
    unpicked = {it.node for it in log.auditors if not it.replays} if log else set()
    seated = {seat.node for seat in simulation.task.seats} - unpicked
    names = sorted(set(map(simulation.world.name_node, seated)).difference(but))
    gains = {name: compute_gain(simulation, name) for name in names}
    amounts = ", ".join(f"{name} {atoms / COIN:.1f}" for name, atoms in gains.items())
    simulation.expect(
        min(gains.values(), default=0) > 0, f"{'the others' if but else 'all'} are paid: {amounts}"
    )


def expect_forfeit(simulation: Simulation, name: str, offence: str, percent: int = 100) -> None:
    seats = [seat for seat in simulation.task.seats if seat.node == simulation.world.find_node(name)]
    is_fined = [(seat.forfeit_percent, seat.offence) for seat in seats] == [(percent, offence)]
    claim = f"{name} earns nothing, and forfeits {percent}% of its stake ({offence})"
    simulation.expect(is_fined and compute_gain(simulation, name) < 0, claim)


def expect_expulsion(simulation: Simulation, name: str, offence: str) -> None:
    """The task is delivered without this host, and at its cost."""
    expect_forfeit(simulation, name, offence)
    expect_delivery(simulation)
    expect_paid(simulation, but=(name,))


def expect_summons(simulation: Simulation, name: str) -> None:
    """The task is delivered without this host, which is gone for good."""
    node, disk = simulation.world.find_node(name), simulation.event_log.find_best_replica()[0].disk
    summons = SUMMONSES.get(disk, node + simulation.task.id)
    simulation.expect(summons, f"{name} is removed as absent, and its stake waits for it to answer a summons")
    expect_delivery(simulation)
    expect_paid(simulation, but=(name,))


def expect_no_harm(simulation: Simulation) -> None:
    expect_delivery(simulation)
    expect_paid(simulation)


def expect_hand_over(simulation: Simulation, leaver: str, recruit: str) -> None:
    members = (
        simulation.task.committees[simulation.slots[-1].header.committee].members if simulation.slots else ()
    )
    is_done = (
        simulation.world.find_node(recruit) in members and simulation.world.find_node(leaver) not in members
    )
    simulation.expect(is_done, f"after a new DKG, the history is sealed with {recruit} in place of {leaver}")


def expect_rollback(simulation: Simulation, name: str, first_false: int) -> None:
    member = simulation.task_state.indices[simulation.world.find_node(name)]
    verdicts = [slot.task_state.members[member] for slot in simulation.slots]
    convicted = [it.kept for it in verdicts if it.offence in ("false_iteration", "equivocation")]
    simulation.expect(
        convicted[:1] == [first_false], f"its iteration {first_false} is found to be the first false one"
    )
    log = simulation.task_state.work_log
    is_undone = log is not None and log.rollback is not None and log.rollback.kept[member] <= first_false
    simulation.expect(
        is_undone, f"training goes back to before it, which discards {log.discarded if log else 0} iterations"
    )


def expect_profit(simulation: Simulation, names: Sequence[str], at_most_atoms: int, bound: str) -> None:
    """`bound` says in words what `at_most_atoms` is."""
    atoms = compute_profit(simulation, names)
    claim = f"{' and '.join(names)} end {atoms / COIN:+.1f} coins, {bound}"
    simulation.expect(atoms <= at_most_atoms, claim if len(names) > 1 else claim.replace(" end ", " ends "))
