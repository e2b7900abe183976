"""What tables added to a definition is malformed by the first rules, whose release could not decode it."""

import pytest
from msgspec.structs import replace

from chain.codec import encode
from chain.ledger.rules.tasks.registration import check_order
from chain.ledger.types.transactions import PayForTask
from chain.ledger.versions import RULEBOOK
from chain.params import COIN, LOCAL
from chain.task.spec.definition import StopRule
from chain.work import Dense, QuantileBins, WeightedLoss
from tests.chain.task.scribe import make_assignment

STANDING = make_assignment().definition
CONFIG = replace(STANDING.config, input_shape=(64,), layers=(Dense(10),))
PLAIN = replace(STANDING, config=CONFIG)
CONFIG_CHANGES = [
    {"layers": (QuantileBins((2,) * 64), Dense(10))},
    {"loss": WeightedLoss("cross_entropy", (1.0,) * 10)},
]


def list_admitting_versions(definition):
    order = PayForTask(encode(definition), 100 * COIN, 3)
    return [rules.version for rules in RULEBOOK.versions if check_order(rules, LOCAL, order) is not None]


@pytest.mark.parametrize(
    "changes",
    [{"metrics": ("auc",)}, {"metrics": ("loss", "balanced_accuracy")}, {"stop": StopRule(3, "unlimited")}],
)
def test_the_later_metrics_and_unlimited_patience(changes):
    assert list_admitting_versions(PLAIN) == [1, 2]
    assert list_admitting_versions(replace(PLAIN, **changes)) == [2]


@pytest.mark.parametrize("changes", CONFIG_CHANGES)
def test_bins_and_class_weights(changes):
    assert list_admitting_versions(replace(PLAIN, config=replace(CONFIG, **changes))) == []
    assert list_admitting_versions(replace(PLAIN, config=replace(CONFIG, arithmetic=3, **changes))) == [2]
