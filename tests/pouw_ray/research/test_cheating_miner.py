"""A script's own cheater, in the simulator. tests/test_examples.py runs one on Ray."""

from functools import cache

import numpy as np
import pytest

import pouw_ray as pouw
from actors.simulator.cheaters import CHEATERS

WEIGHTS = 1_810


def run(cheater, **options):
    return pouw.simulate(roles={"miner-2": cheater}, **options)


def list_events(found):
    return [it["event"] for it in found["timeline"]]


@cache
def run_honestly():
    return pouw.simulate()


class Mislabeller(pouw.CheatingMiner):
    def change_batch(self, iteration, batch):
        batch["targets"][0] = (batch["targets"][0] + 1) % 10
        return batch


class Flipper(pouw.CheatingMiner):
    def change_update(self, iteration, indices, signs):
        if iteration >= 5:
            signs[::10] *= -1
        return indices, signs


class NoiseMaker(pouw.CheatingMiner):
    def __init__(self):
        self.indices = self.random.permutation(self.parameter_count)[:50]

    def forge_update(self, iteration, peer_indices, peer_signs):
        return self.indices, self.random.choice([-1, 1], 50)


class Idler(pouw.CheatingMiner):
    def forge_update(self, iteration, peer_indices, peer_signs):
        return [], []


@pytest.mark.parametrize(("cheater", "kept"), [(Mislabeller, 0), (Flipper, 5), (NoiseMaker, 0), (Idler, 0)])
def test_a_cheat_is_convicted_from_its_first_false_iteration(cheater, kept):
    found = run(cheater, epochs=6)
    assert found["broken"] == []
    assert f"miner-2 is removed (false_iteration); {kept} of its messages stay" in "\n".join(
        list_events(found)
    )
    assert {name for name, it in found["nodes"].items() if it["offence"]} == {"miner-2"}
    assert found["nodes"]["miner-2"]["gain"] < 0


@pytest.mark.slow
def test_one_seed_gives_one_trace_of_a_random_cheater():
    assert run(NoiseMaker, epochs=1) == run(NoiseMaker, epochs=1)


def test_hooks_that_change_nothing_leave_the_run_as_it_was():
    calls = []

    class Watcher(pouw.CheatingMiner):
        def forge_update(self, iteration, peer_indices, peer_signs):
            calls.append((iteration, self.parameter_count, len(peer_indices) == len(peer_signs) > 0))

        def change_batch(self, iteration, batch):
            return {name: rows.astype(float).tolist() for name, rows in batch.items()}

        def change_update(self, iteration, indices, signs):
            return indices[::-1].tolist(), signs[::-1].astype(float)

    # miner-0 also trains the standing task, whose iterations must not reach the hooks.
    assert pouw.simulate(roles={"miner-0": Watcher})["trace_hash"] == run_honestly()["trace_hash"]
    assert [call[0] for call in calls] == list(range(len(calls)))
    assert calls[-1][1:] == (WEIGHTS, True)


def test_a_miner_that_claims_no_blocks_wins_none():
    class Shy(pouw.CheatingMiner):
        claims_blocks = False

    nodes = run_honestly()["nodes"]
    luckiest = max(nodes, key=lambda name: nodes[name]["blocks"])
    shy = pouw.simulate(roles={luckiest: Shy})["nodes"][luckiest]
    assert nodes[luckiest]["blocks"] > 0
    assert (shy["blocks"], shy["offence"]) == (0, None)


def test_a_miner_that_answers_no_audit_brings_an_inquiry():
    class Mute(pouw.CheatingMiner):
        answers_audits = False

    assert any("an inquiry into miner-2 opens" in event for event in list_events(run(Mute, epochs=8)))


def test_roles_takes_a_built_in_cheater_by_name_or_as_a_role():
    found = run("poisoner")
    assert found["nodes"]["miner-2"]["offence"] == "false_iteration"
    assert run(CHEATERS["poisoner"]) == found


BAD_HOOKS = [
    ("change_update", lambda indices, signs: None, "a pair .*, not None"),
    ("change_update", lambda indices, signs: ([1, 2], [1]), r"one length, not shapes \(2,\) and \(1,\)"),
    ("change_update", lambda indices, signs: ([3, 3], [1, -1]), "each index at most once"),
    ("change_update", lambda indices, signs: ([-1], [1]), "indices from 0 to 1809"),
    ("change_update", lambda indices, signs: ([0.5], [1]), "integer indices"),
    ("forge_update", lambda indices, signs: ([WEIGHTS], [1]), "indices from 0 to 1809"),
    ("forge_update", lambda indices, signs: ([1], [0]), r"signs that are \+1 or -1"),
    ("forge_update", lambda indices, signs: (["a"], [1]), "indices as an array of numbers"),
    ("forge_update", lambda indices, signs: ([[1], [1, 2]], [1, 1]), "uneven length"),
    ("change_batch", lambda batch: tuple(batch.values()), "a dict .*, not a tuple of 2"),
    ("change_batch", lambda batch: {"inputs": batch["inputs"]}, r"not one with \['inputs'\]"),
    ("change_batch", lambda batch: batch | {"inputs": batch["inputs"][1:]}, "one target for each"),
    ("change_batch", lambda batch: {name: rows[:0] for name, rows in batch.items()}, "1 to .* rows, not 0"),
    ("change_batch", lambda batch: batch | {"targets": batch["targets"] + 10}, "targets from 0 to 9"),
    ("change_batch", lambda batch: batch | {"inputs": batch["inputs"] + np.int32(300)}, "fit uint8"),
]


@pytest.mark.parametrize(("hook", "body", "hint"), BAD_HOOKS)
def test_nonsense_from_a_hook_is_named(hook, body, hint):
    cheater = type("Buggy", (pouw.CheatingMiner,), {hook: lambda self, iteration, *rest: body(*rest)})
    with pytest.raises(pouw.InputError, match=f"^in iteration 0, Buggy.{hook} must return .*{hint}"):
        run(cheater)


def test_a_hook_that_raises_ends_the_run_with_its_traceback():
    class Buggy(pouw.CheatingMiner):
        def change_batch(self, iteration, batch):
            return batch if iteration < 3 else batch["labels"]

    with pytest.raises(pouw.InputError, match="in iteration 3, Buggy.change_batch raised KeyError") as caught:
        run(Buggy)
    assert isinstance(caught.value.__cause__, KeyError)
