"""The rules that this release's roles run."""

from typing import get_args

from msgspec.structs import replace

from chain.ledger.rules import checkpoints, claims, coinbase, upgrade, verifications, work_proof
from chain.ledger.rules.tasks import (
    auditors,
    draws,
    evaluation,
    key_generation,
    lifecycle,
    payouts,
    registration,
    succession,
    training,
)
from chain.ledger.state.ledger import Rules, TaskRules
from chain.ledger.types.block import VerifiedBlock
from chain.ledger.types.history_file import HistoryFile
from chain.ledger.types.transactions import Payload
from chain.params import LOCAL, Params
from chain.task.audit.full_audit import HistoryRules
from chain.work import MAX_GRAPH_BYTES


def _make_room_for_graphs(params: Params) -> Params:
    """A limit that a network's founder chose is kept. Only the default, made for layer lists, is raised."""
    is_default = params.max_definition_bytes == LOCAL.max_definition_bytes
    return (
        replace(params, max_definition_bytes=params.max_definition_bytes + MAX_GRAPH_BYTES)
        if is_default
        else params
    )


CURRENT_RULES = Rules(
    version=2,
    amend_params=_make_room_for_graphs,
    block_type=VerifiedBlock,
    history_type=HistoryFile,
    transaction_tags=frozenset(kind.__struct_config__.tag for kind in get_args(Payload)),
    arithmetic_versions=frozenset({1, 2, 3}),
    admits_payload=lambda payload: True,
    admits_definition=lambda definition: True,
    tasks=TaskRules(
        open_task=registration.open_contract,
        choose_seed=draws.choose_seed,
        find_seed=draws.find_seed,
        hold_ticket=lambda ledger, ticket: None,
        list_applications=draws.list_applications,
        move_tickets=draws.take_tickets,
        could_have_filled=draws.could_have_filled,
        assign=auditors.assign,
        add_committee=key_generation.add_committee,
        accept_seal=training.accept_seal,
        close_evaluation=evaluation.count_votes,
        compute_payouts=payouts.compute_payouts,
        finish_block=lifecycle.finish_block,
    ),
    check_work_proof=work_proof.check_work_proof,
    history=HistoryRules(),
    compute_reward=coinbase.compute_reward,
    make_coinbase=coinbase.make_coinbase,
    note_coinbase=claims.note_block,
    process_collection=verifications.process_collection,
    process_reveal=verifications.process_reveal,
    advance_checkpoints=checkpoints.advance_checkpoints,
    advance_standing=succession.advance_standing,
    close_tasks=upgrade.close_tasks,
    start_standing_task=upgrade.start_standing_task,
)
