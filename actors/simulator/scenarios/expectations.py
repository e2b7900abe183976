"""Expectations that several scenarios share: who is caught, on what evidence, and who is paid."""

from actors.replica.role import Replica
from actors.simulator.invariants import list_blocks
from actors.simulator.trial import Trial
from chain.errors import Reason
from chain.params import COIN
from chain.task.events import Cause

# Honest runs of the simulated task end between 0.9 and 0.98.
MIN_ACCURACY = 0.85


def compute_gain(trial: Trial, name: str) -> int:
    """What the task paid a host, less what it had staked."""
    task, node = trial.task, trial.world.find_node(name)
    paid_atoms = sum(output.atoms for output in task.payouts if output.owner == node)
    return paid_atoms - sum(seat.stake_atoms for seat in task.seats if seat.node == node)


def find_accuracy(trial: Trial) -> float:
    conclusion = trial.task.conclusion
    return max((score.metrics[0] for score in conclusion.scores), default=0) if conclusion else 0


def list_causes(trial: Trial, name: str) -> list[Cause]:
    """Why each inquiry into a miner was opened."""
    inquiries = dict.fromkeys(inquiry for slot in trial.slots for inquiry in slot.roll.inquiries)
    return [it.cause for it in inquiries if trial.roll.members[it.member].node == trial.world.find_node(name)]


def count_blocks(trial: Trial, name: str) -> int:
    """Those that a miner won with the client's task."""
    node = trial.world.find_node(name)
    return sum(block.miner == node and block.work.task == trial.task.id for block in list_blocks(trial))


def count_rejections(trial: Trial, reason: Reason) -> int:
    replicas = (host.role for host in trial.world.list_hosts("replica"))
    return sum(replica.rejections[reason] for replica in replicas if isinstance(replica, Replica))


def expect_delivery(trial: Trial) -> None:
    accuracy = find_accuracy(trial)
    is_good = trial.task.outcome == "evaluated" and accuracy >= MIN_ACCURACY
    trial.expect(is_good, f"the client gets a sound model (test accuracy {accuracy:.1%})")


def expect_paid(trial: Trial, but: tuple[str, ...] = ()) -> None:
    names = sorted({trial.world.name_node(seat.node) for seat in trial.task.seats}.difference(but))
    gains = {name: compute_gain(trial, name) for name in names}
    amounts = ", ".join(f"{name} {atoms / COIN:.1f}" for name, atoms in gains.items())
    trial.expect(min(gains.values(), default=0) > 0, f"{'the others' if but else 'all'} are paid: {amounts}")


def expect_forfeit(trial: Trial, name: str, offence: str, percent: int = 100) -> None:
    seats = [seat for seat in trial.task.seats if seat.node == trial.world.find_node(name)]
    is_fined = [(seat.forfeit_percent, seat.offence) for seat in seats] == [(percent, offence)]
    claim = f"{name} earns nothing, and forfeits {percent}% of its stake ({offence})"
    trial.expect(is_fined and compute_gain(trial, name) < 0, claim)


def expect_expulsion(trial: Trial, name: str, offence: str) -> None:
    """The task is delivered without this host, and at its cost."""
    expect_forfeit(trial, name, offence)
    expect_delivery(trial)
    expect_paid(trial, but=(name,))


def expect_no_harm(trial: Trial) -> None:
    expect_delivery(trial)
    expect_paid(trial)


def expect_hand_over(trial: Trial, leaver: str, recruit: str) -> None:
    members = trial.task.committees[trial.slots[-1].header.committee].members if trial.slots else ()
    is_done = trial.world.find_node(recruit) in members and trial.world.find_node(leaver) not in members
    trial.expect(is_done, f"after a new DKG, the history is sealed with {recruit} in place of {leaver}")
