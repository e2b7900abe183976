"""Version 1 of the rules refuses all that its release could not decode, though today's types can."""

from typing import get_args

import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH, encode
from chain.crypto.signed import sign
from chain.errors import Reason
from chain.ledger.rules.tasks.registration import check_order
from chain.ledger.types import transactions as tx
from chain.ledger.versions import RULEBOOK
from chain.task.audit.conclusion import Conclusion
from chain.task.history.events import BallotStub, Motion, Resolution, StopRequest, Suspicion
from chain.task.history.map_compression import CompressedMap
from chain.task.history.task_state import Inquiry
from chain.task.history.work_log import WorkLog
from chain.task.spec.assignment import Budget
from chain.task.spec.definition import FullAssurance
from chain.work import AdamW, WarmupLinear, read_no_weight
from pouw_ray.data import Dataset
from pouw_ray.models.model_file import read_model_file
from pouw_ray.result.audit import _open_data
from pouw_ray.result.history_file import decode_history
from tests.chain.ledger.cast import ALICE
from tests.chain.ledger.kit import FIRST_RELEASE, Chain, find_reason
from tests.release.layouts import describe_layouts, find_additions
from tests.release.released import read_pinned
from tests.release.stored import STORED

FIRST = RULEBOOK.find(1)
# Each needs a case below. New payloads need none, since version 1 lists the tags that it takes.
KNOWN_ADDITIONS = {
    "Assignment.funding": {"budget"},
    "Conclusion.verdict": {"history_withheld"},
    "DataDeclaration.element": {"int32"},
    "Inquiry.cause": {"tally"},
    "ItRes.carried_map": {"deflate"},
    "Motion.kind": {"add_auditor", "drop_auditor"},
    "Signed.body": {"ballot_stub", "stop"},
    # A Literal that joins a union has no tag.
    "StopRule.patience": {None},
    "Suspicion.cause": {"tally"},
    "TaskDefinition.metrics": {"auc", "balanced_accuracy"},
    "TaskDefinition.safeguards": {"full_assurance"},
    "TaskState.work": {WorkLog.__struct_config__.tag},
    "TrainingConfig.layers": {"graph", "quantile_bins"},
    "TrainingConfig.loss": {"next_token", "weighted"},
    "TrainingConfig.optimizer": {"adamw"},
    "TrainingConfig.schedule": {"several_steps", "warmup_linear"},
}
LATER_TASK_STATES = [{"work": WorkLog((), step_limit=1)}, {"inquiries": (Inquiry(0, 1, ZERO_HASH, "tally"),)}]


@pytest.fixture(scope="module")
def chain():
    return Chain(rulebook=FIRST_RELEASE)


@pytest.fixture(scope="module")
def history(released):
    return decode_history((released.find_result("binary") / "history.bin").read_bytes())[1]


@pytest.fixture(scope="module")
def check(released, history):
    """Why version 1 refuses the released history with another assignment or first slot, if it does."""
    layout = read_model_file(released.find_result("binary") / "model.safetensors")[1]
    rows = Dataset.read_like(released.find_data("binary"), layout, None).rows
    data, genesis = _open_data(history, rows, read_no_weight)[0], history.genesis

    def find_refusal(assignment=history.assignment, slot=history.slots[0]):
        terms = (genesis.hash, genesis.params, assignment, history.committees)
        return find_reason(FIRST.history.check, *terms, data, (slot, *history.slots[1:]))

    assert find_refusal() is None
    return find_refusal


def test_every_addition_to_a_block_or_a_history_is_known():
    roots = ("replica B", "history.bin", "task definition")
    found = find_additions(read_pinned("layouts"), describe_layouts({it: STORED[it] for it in roots}))
    tags = {kind.__struct_config__.tag for kind in get_args(tx.Payload)}
    assert found.pop("TransactionBody.payload") == tags - FIRST.transaction_tags
    assert found == KNOWN_ADDITIONS


def test_a_later_payload_is_refused(chain):
    assert chain.rejection(chain.sign(ALICE, tx.AnswerSummons(ZERO_HASH))) is Reason.UNKNOWN_TRANSACTION_TYPE


@pytest.mark.parametrize(
    ("verdict", "reason"),
    [("test_withheld", Reason.UNKNOWN_TASK), ("history_withheld", Reason.UNKNOWN_TRANSACTION_TYPE)],
)
def test_a_later_verdict_is_refused(chain, verdict, reason):
    reveal = tx.RevealConclusion(ZERO_HASH, Conclusion(verdict), ZERO_HASH)
    assert chain.rejection(chain.sign(ALICE, reveal)) is reason


@pytest.mark.parametrize("changes", LATER_TASK_STATES)
def test_a_later_task_state_is_refused_in_a_block_and_in_a_history(chain, history, check, changes):
    slot = history.slots[0]
    seal = replace(slot.summary.seal, task_state=replace(slot.task_state, **changes))
    posted = [chain.sign(ALICE, tx.MessageHistory(ZERO_HASH, it)) for it in (slot.summary.seal, seal)]
    assert list(map(chain.rejection, posted)) == [Reason.UNKNOWN_TASK, Reason.UNKNOWN_TRANSACTION_TYPE]
    assert check(slot=replace(slot, summary=replace(slot.summary, seal=seal))) is Reason.WRONG_RULES


def change_config(**changes):
    return lambda definition: replace(definition, config=replace(definition.config, **changes))


LATER_DEFINITIONS = {
    "full assurance": lambda definition: replace(definition, safeguards=FullAssurance("replicas")),
    "int32": lambda definition: replace(definition, data=replace(definition.data, element="int32")),
    "the arithmetic of graphs": change_config(arithmetic=2),
    "next_token": change_config(loss="next_token"),
    "adamw": change_config(optimizer=AdamW()),
    "warm-up": change_config(schedule=WarmupLinear()),
}


@pytest.mark.parametrize("name", LATER_DEFINITIONS)
def test_a_later_definition_is_malformed(history, name):
    def parse(definition):
        return check_order(FIRST, history.genesis.params, tx.PayForTask(encode(definition), 10**12, 3))

    assert parse(history.assignment.definition) is not None
    assert parse(LATER_DEFINITIONS[name](history.assignment.definition)) is None


def test_a_history_of_a_later_task_is_refused(history, check):
    assignment = history.assignment
    assert check(replace(assignment, funding=Budget(ALICE.node, 1))) is Reason.WRONG_RULES
    for name in ("full assurance", "the arithmetic of graphs"):
        definition = LATER_DEFINITIONS[name](assignment.definition)
        assert check(replace(assignment, definition=definition)) is Reason.WRONG_RULES


def test_a_history_with_a_later_event_is_refused(chain, history, check):
    def signed(body):
        return sign(ALICE, chain.network, body)

    slot, session = history.slots[0], history.assignment.session
    motions = [signed(Motion(session, kind, ALICE.node, 0)) for kind in ("add_auditor", "drop_auditor")]
    events = [BallotStub(session, 0, 0, 0), StopRequest(session), Suspicion(session, ZERO_HASH, "tally")]
    for event in (*events, *(Resolution(session, (it,)) for it in motions)):
        body = replace(slot.body, events=(signed(event),))
        assert check(slot=replace(slot, body=body)) is Reason.WRONG_RULES


def test_a_history_with_a_compressed_map_is_refused(history, check):
    message = next(it for slot in history.slots for it in slot.body.messages)
    body = replace(history.slots[0].body, messages=(replace(message, carried_map=CompressedMap(1, b"x")),))
    assert check(slot=replace(history.slots[0], body=body)) is Reason.WRONG_RULES
