"""Each scenario fails, and in the way that one would expect, with its defence taken out."""

from collections import Counter

import pytest

from actors.simulator.cheaters.iterations import FAKED_ITERATION
from actors.simulator.run import simulate
from actors.simulator.scenarios import SCENARIOS
from actors.simulator.trial import Trial
from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason
from chain.task.audits import pick_audits
from chain.task.history import History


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


def everywhere(name, replacement, *modules):
    return {f"{module}.{name}": replacement for module in modules}


AUDITS = everywhere("pick_audits", lambda *_: {}, "chain.task.history", "actors.miner.session")
LUCK = dict.fromkeys(AUDITS, miss_the_fake_iteration)
SCREENS = {"actors.supervisor.screens.Screens.find_suspects": lambda *_: []}
SUSPICIONS = {"actors.supervisor.scrutiny.Scrutiny.suspect": ignore}
BINDING_OF_VERIFICATIONS = everywhere(
    "compute_digest",
    lambda verifier, block, precursor: hash_of("verification", verifier, block),
    "chain.ledger.reviews",
    "actors.verifier.reviewing",
)
BINDING_OF_CONCLUSIONS = everywhere(
    "compute_conclusion_digest",
    lambda evaluator, *rest: hash_of("conclusion", *rest),
    "chain.ledger.evaluation",
    "actors.evaluator",
)
REPEATS = {
    "actors.miner.session.MinerSession._catch_up": ignore,
    "actors.miner.session.MinerSession._resend": ignore,
    "actors.supervisor.agreement.Agreement._repeat": ignore,
}
FALSE_RESULT = "fails its audit"
NO_MODEL = "the client gets a sound model"

DEFENCES = {
    "honest": (AUDITS, "0 of them are audited"),
    "free-rider": (AUDITS | SCREENS, FALSE_RESULT),
    "late-free-rider": (AUDITS | SCREENS, FALSE_RESULT),
    "echo": (AUDITS | SCREENS, FALSE_RESULT),
    "poisoner": (AUDITS | SCREENS, FALSE_RESULT),
    "subtle-poisoner": (AUDITS, FALSE_RESULT),
    "one-fake-iteration": (LUCK | SCREENS, FALSE_RESULT),
    "nonce-grinder": ({"chain.ledger.work_proof.count_nonces": lambda *_: 1 << 32}, "it had not earned"),
    "pretrained-model": (AUDITS | SUSPICIONS, FALSE_RESULT),
    "equivocator": ({"chain.task.history.History.remove_member": pardon_equivocation}, "(equivocation)"),
    "block-spam": ({"chain.ledger.training.process_report_block": refuse}, "(invalid_block)"),
    "lazy-verifier": (BINDING_OF_VERIFICATIONS, "it gets no share"),
    "lying-leader": ({"chain.task.recording.process_double_vote": refuse}, "(equivocation)"),
    "bad-dkg-share": ({"chain.ledger.keying.process_complaint": refuse}, "loses stake"),
    "false-complaint": ({"actors.supervisor.keying.Keyholder.answer_complaints": ignore}, "loses stake"),
    "copying-evaluator": (BINDING_OF_CONCLUSIONS, "it cannot open that digest"),
    "cheating-client": ({"chain.ledger.payouts._share_fee": lambda *_: Counter()}, "pays its whole fee"),
    "miner-crash": ({"actors.supervisor.attendance.Attendance._watch_miners": ignore}, NO_MODEL),
    "supervisor-crash": ({"actors.supervisor.attendance.Attendance._watch_supervisors": ignore}, "(absence)"),
    "partition": ({"chain.task.resolutions._set_online": refuse}, "is voted back in"),
    "dos-pause": ({"actors.participant.liveness.Liveness._ask_to_switch": ignore}, NO_MODEL),
    "chaos": (REPEATS, "never ends"),
}


@pytest.mark.parametrize("name", [name for name in SCENARIOS if name != "long-range-fork"])
def test_a_scenario_fails_without_its_defence(name, monkeypatch):
    patches, failure = DEFENCES[name]
    for target, replacement in patches.items():
        monkeypatch.setattr(target, replacement)
    report = simulate(name, seed=0)
    assert not report.ok
    assert any(failure in line for line in report.broken), report.broken


def test_a_screen_catches_the_fake_iteration_that_audits_miss(monkeypatch):
    for target, replacement in LUCK.items():
        monkeypatch.setattr(target, replacement)
    assert simulate("one-fake-iteration", seed=0).broken == []


def test_replicas_follow_a_long_range_fork_without_checkpoints(monkeypatch):
    monkeypatch.setattr("actors.replica.chain_store.ChainStore._finalise", ignore)
    scenario = SCENARIOS["long-range-fork"]
    trial = Trial(scenario.setting, seed=0)
    scenario.script(trial)
    assert trial.broken == ["expected, but not so: no replica follows it"]
