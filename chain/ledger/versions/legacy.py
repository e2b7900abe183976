"""Earlier versions of the rules. Old blocks and histories verify by these, and no role runs them.

Each names every field, so that a change to `current.py` cannot reach it unseen. Where it still shares a
function with the current rules, the released chains in tests/release hold that function to its old behaviour.
"""

from msgspec.structs import replace

from chain.ledger.rules import coinbase, upgrade, verifications, work_proof
from chain.ledger.rules.checkpoints import draw_validators
from chain.ledger.state.ledger import Ledger, Rules
from chain.ledger.state.tables import BLOCK_INDEX, height_key
from chain.ledger.types.block import Block, VerifiedBlock
from chain.ledger.types.history_file import HistoryFile
from chain.ledger.types.records import CheckpointPoll, Reward
from chain.ledger.versions import legacy_layouts
from chain.ledger.versions.legacy_tasks import TASK_RULES_1
from chain.task.audit.full_audit import HistoryRules


def _scale_subsidy_by_approvals(ledger: Ledger) -> Reward:
    """The rule of the paper's "Verification": the subsidy shrinks with each approval that the parent lacks.

    Its flaw is that the parent's miner can leave digests out, and so cut its successor's reward for free.
    """
    full = coinbase.compute_reward(ledger)
    if not full.verifier_shares:
        return full
    subsidy_atoms = full.subsidy_atoms * len(full.verifiers) // full.verifier_shares
    return Reward(subsidy_atoms, full.fee_atoms, full.verifiers, len(full.verifiers))


def _draw_on_the_checkpoint(ledger: Ledger, block: Block) -> None:
    """Each checkpoint draws its own validators. The flaw is that two forks then have different ones."""
    params = ledger.params
    height = ledger.height - params.checkpoint_depth_blocks
    index_entry = BLOCK_INDEX.get(ledger.state, height_key(height)) if height > 0 else None
    if index_entry is None or height % params.checkpoint_blocks:
        return
    seats = draw_validators(ledger, index_entry.hash, height)
    ledger.head = replace(ledger.head, checkpoint_poll=CheckpointPoll(height, index_entry.hash, seats))


RULES_1 = Rules(
    version=1,
    amend_params=lambda params: params,
    block_type=VerifiedBlock,
    history_type=HistoryFile,
    transaction_tags=frozenset({
        "TRANSFER", "COINBASE", "BUY_TICKETS", "PAY_FOR_TASK", "REVOKE_TASK", "CHARGE_FOR_TASK", "JOIN_TASK",
        "DKG_DEAL", "DKG_COMPLAINT", "DKG_ANSWER", "DKG_SUCCESSFUL", "DATA_MISMATCH", "MESSAGE_HISTORY",
        "RECRUIT_WORKER_NODE", "CONSIDER_PAUSE", "PAUSE", "CONSIDER_RESUME", "RESUME", "REPORT_BLOCK",
        "COMMIT_CONCLUSION", "REVEAL_CONCLUSION", "COLLECT_VERIFICATIONS", "REVEAL_PRECURSOR",
        "CHECKPOINT_VOTE",
    }),
    arithmetic_versions=frozenset({1}),
    admits_payload=legacy_layouts.admits_payload,
    admits_definition=legacy_layouts.admits_definition,
    tasks=TASK_RULES_1,
    check_work_proof=work_proof.check_work_proof,
    history=HistoryRules(check=legacy_layouts.check_first_history),
    compute_reward=_scale_subsidy_by_approvals,
    make_coinbase=coinbase.share_reward,
    note_coinbase=lambda ledger, block: None,
    process_collection=verifications.record_collection,
    process_reveal=verifications.record_reveal,
    advance_checkpoints=_draw_on_the_checkpoint,
    advance_standing=lambda ledger, block: None,
    close_tasks=upgrade.close_tasks,
    # Never called: every chain begins under this version, and no upgrade leads to it.
    start_standing_task=upgrade.start_standing_task,
)  # fmt: skip
