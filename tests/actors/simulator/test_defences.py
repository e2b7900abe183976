"""Each scenario fails, and in the way that one would expect, with its defence taken out."""

from collections import Counter

import pytest

from actors.simulator.cheaters.iterations import FAKED_ITERATION
from actors.simulator.cheaters.quiet import FALSE_ITERATION
from actors.simulator.run import run_scenario
from actors.simulator.scenarios import SCENARIOS
from actors.simulator.simulation import Simulation
from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason
from chain.ledger.rules.tasks.payouts import share
from chain.task.history.history import History
from chain.task.history.spot_checks import pick_audits

pytestmark = pytest.mark.slow


def ignore(*arguments, **options):
    return None


def refuse(*arguments):
    raise Invalid(Reason.NOT_ASKED)


def pardon_equivocation(history, index, offence, kept, remove_member=History.remove_member):
    if offence != "equivocation":
        remove_member(history, index, offence, kept)


def miss_the_fake_iteration(*arguments):
    """On some seeds an audit happens to hit it, and no screen is needed."""
    return {entry: node for entry, node in pick_audits(*arguments).items() if entry.number != FAKED_ITERATION}


def miss_the_quiet_iteration(*arguments):
    return {entry: node for entry, node in pick_audits(*arguments).items() if entry.number != FALSE_ITERATION}


def pay_all_supervisors(task, log, atoms):
    return share(atoms, dict.fromkeys(task.list_seated("supervisor"), 1))


def follow_two_thirds(conclusions, threshold, margin):
    return next((it for it, votes in Counter(conclusions).items() if votes >= threshold), None)


def everywhere(name, replacement, *modules):
    return {f"{module}.{name}": replacement for module in modules}


AUDITS = everywhere(
    "pick_audits",
    lambda *_: {},
    "chain.task.history.history",
    "chain.task.history.notarising",
    "actors.roles.miner.session",
)
LUCK = dict.fromkeys(AUDITS, miss_the_fake_iteration)
LUCK_OF_THE_QUIET = dict.fromkeys(AUDITS, miss_the_quiet_iteration)
NO_REPLAYS = {
    "chain.task.history.history.History.list_unreplayed": lambda *_: [],
    "actors.roles.verifier.auditing.AuditSession._keep_up": ignore,
}
EQUAL_SHARES = {"chain.task.history.pace._share_turns": ignore}
DETECTORS = {"actors.roles.supervisor.anomaly_detectors.AnomalyDetectors.find_suspects": lambda *_: []}
TALLY = {"actors.roles.supervisor.tally_watch.TallyWatch.take_slot": ignore}
SUSPICIONS = {"actors.roles.supervisor.inquiry_trigger.InquiryTrigger.suspect": ignore}
BINDING_OF_VERIFICATIONS = everywhere(
    "compute_digest",
    lambda verifier, block, precursor: hash_of("verification", verifier, block),
    "chain.ledger.rules.verifications",
    "actors.roles.verifier.block_verifier",
)
BINDING_OF_CONCLUSIONS = everywhere(
    "compute_conclusion_digest",
    lambda evaluator, *rest: hash_of("conclusion", *rest),
    "chain.ledger.rules.tasks.evaluation",
    "actors.roles.evaluator",
)
REPEATS = {
    "actors.roles.miner.session.MinerSession._catch_up": ignore,
    "actors.roles.miner.session.MinerSession._resend": ignore,
    "actors.roles.supervisor.agreement.SlotAgreement._repeat": ignore,
}
FALSE_RESULT = "fails its audit"
NO_MODEL = "the client gets a sound model"

DEFENCES = {
    "absent-client": ({"actors.roles.escrow.withdrawal.Withdrawal.collect": ignore}, "a sound model"),
    "weight-swap": (LUCK_OF_THE_QUIET | DETECTORS | TALLY, FALSE_RESULT),
    "quiet-fake": (LUCK_OF_THE_QUIET | NO_REPLAYS, FALSE_RESULT),
    "slow-miner": (EQUAL_SHARES, "never ends"),
    "unequal-miners": (EQUAL_SHARES, "the fast one does"),
    "lazy-auditor": ({"actors.roles.supervisor.recorder.Recorder.move": ignore}, "never ends"),
    "idle-supervisor": (
        {"chain.ledger.rules.tasks.payouts._pay_supervisors": pay_all_supervisors},
        "coins, nothing",
    ),
    "false-verdict": ({"chain.ledger.rules.tasks.evaluation.find_leader": follow_two_thirds}, NO_MODEL),
    "honest": (AUDITS, "0 of them are audited"),
    "free-rider": (AUDITS | DETECTORS | TALLY, FALSE_RESULT),
    "late-free-rider": (AUDITS | DETECTORS | TALLY, FALSE_RESULT),
    "echo": (AUDITS | DETECTORS | TALLY, FALSE_RESULT),
    "poisoner": (AUDITS | DETECTORS | TALLY, FALSE_RESULT),
    "subtle-poisoner": (AUDITS | TALLY, FALSE_RESULT),
    "one-fake-iteration": (LUCK | DETECTORS, FALSE_RESULT),
    "nonce-grinder": (
        {"chain.ledger.rules.work_proof.count_nonces": lambda *_: 1 << 32},
        "it had not earned",
    ),
    "pretrained-model": (AUDITS | SUSPICIONS | TALLY, FALSE_RESULT),
    "equivocator": (
        {"chain.task.history.history.History.remove_member": pardon_equivocation},
        "(equivocation)",
    ),
    "block-spam": ({"chain.ledger.rules.tasks.convictions.process_report_block": refuse}, "(invalid_block)"),
    "lazy-verifier": (BINDING_OF_VERIFICATIONS, "it gets no share"),
    "lying-leader": ({"chain.task.history.recording.process_double_vote": refuse}, "(equivocation)"),
    "bad-dkg-share": ({"chain.ledger.rules.tasks.key_generation.process_complaint": refuse}, "loses stake"),
    "false-complaint": (
        {"actors.roles.supervisor.dkg_participant.DkgParticipant.answer_complaints": ignore},
        "loses stake",
    ),
    "copying-evaluator": (BINDING_OF_CONCLUSIONS, "it cannot open that digest"),
    "cheating-client": (
        {"chain.ledger.rules.tasks.payouts._divide_fee": lambda *_: (Counter(), 0)},
        "pays its whole fee",
    ),
    "miner-crash": (
        {"actors.roles.supervisor.failure_detector.FailureDetector._watch_miners": ignore},
        NO_MODEL,
    ),
    "supervisor-crash": (
        {"actors.roles.supervisor.failure_detector.FailureDetector._watch_supervisors": ignore},
        "answer a summons",
    ),
    "partition": ({"chain.task.history.resolutions._set_online": refuse}, "is voted back in"),
    "dos-pause": ({"actors.roles.participant.liveness.Liveness._ask_to_switch": ignore}, NO_MODEL),
    "upgrade": ({"actors.roles.verifier.role.Verifier._approve_upgrade": ignore}, "never ends"),
    "chaos": (REPEATS, "never ends"),
}


@pytest.mark.parametrize("name", DEFENCES)
def test_a_scenario_fails_without_its_defence(name, monkeypatch):
    patches, failure = DEFENCES[name]
    for target, replacement in patches.items():
        monkeypatch.setattr(target, replacement)
    broken = run_scenario(SCENARIOS[name], seed=0).broken
    assert any(failure in line for line in broken), broken


def test_the_tally_alone_catches_swapped_weights(monkeypatch):
    for target, replacement in (LUCK_OF_THE_QUIET | DETECTORS).items():
        monkeypatch.setattr(target, replacement)
    assert run_scenario(SCENARIOS["weight-swap"], seed=0).broken == []


def test_a_detector_catches_the_fake_iteration_that_audits_miss(monkeypatch):
    for target, replacement in LUCK.items():
        monkeypatch.setattr(target, replacement)
    assert run_scenario(SCENARIOS["one-fake-iteration"], seed=0).broken == []


def test_replicas_follow_a_long_range_fork_without_checkpoints(monkeypatch):
    monkeypatch.setattr("actors.roles.replica.chain_store.ChainStore._finalise", ignore)
    scenario = SCENARIOS["long-range-fork"]
    simulation = Simulation(scenario.setting, seed=0)
    scenario.script(simulation)
    assert simulation.broken == ["expected, but not so: no replica follows it"]
