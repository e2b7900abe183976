"""The state transition: one transaction, and one block, from top to bottom."""

from typing import assert_never

from msgspec.structs import replace

from chain.codec import encode
from chain.crypto.hashes import as_number
from chain.errors import Invalid, Reason, require
from chain.ledger.rules import bonds, checkpoints, claims, summonses, tickets, verifications
from chain.ledger.rules.coinbase import check_coinbase
from chain.ledger.rules.coins import create_outputs, spend_inputs
from chain.ledger.rules.difficulty import cap_gap, compute_bits, compute_next_bits, compute_work
from chain.ledger.rules.tasks import (
    closing,
    convictions,
    draws,
    evaluation,
    key_generation,
    lifecycle,
    pausing,
    registration,
    training,
)
from chain.ledger.rules.upgrade import process_upgrade
from chain.ledger.state.ledger import Ledger, Rulebook
from chain.ledger.state.tables import BLOCK_INDEX, HEAD, height_key
from chain.ledger.types import transactions as tx
from chain.ledger.types.block import Block, compute_merkle_root
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.header import Header, ZeroNonceHeader
from chain.ledger.types.records import BlockIndexEntry, ChainHead
from chain.ledger.types.task_record import TaskRecord
from chain.params import Params
from chain.storage import Overlay, ReadableStore


def apply_transaction(ledger: Ledger, transaction: tx.Transaction) -> int:
    """Apply one transaction, and return its fee.

    A refusal leaves the ledger half changed. To carry on after one, as a mempool must, call this through
    `Ledger.apply_atomically`.
    """
    tag = transaction.body.payload.__struct_config__.tag
    is_admitted = tag in ledger.rules.transaction_tags and ledger.rules.admits_payload(
        transaction.body.payload
    )
    require(is_admitted, Reason.UNKNOWN_TRANSACTION_TYPE)
    transaction.check(ledger.network)
    paid_in_atoms = spend_inputs(ledger, transaction)
    fee_atoms = paid_in_atoms - _process_payload(ledger, transaction) - create_outputs(ledger, transaction)
    require(fee_atoms >= 0, Reason.OVERSPENT)
    ledger.fee_atoms += fee_atoms
    return fee_atoms


def _process_payload(ledger: Ledger, transaction: tx.Transaction) -> int:
    """Returns the atoms that the payload locks, or minus those that it releases."""
    signer, body = transaction.signer, transaction.body
    match body.payload:
        case tx.Transfer():
            require(body.inputs, Reason.NO_INPUTS)
            return 0
        case tx.Coinbase():
            raise Invalid(Reason.EXTRA_COINBASE)
        case tx.Upgrade():
            raise Invalid(Reason.MISPLACED_UPGRADE)
        case tx.RevokeTask(task):
            return -registration.process_revoke(ledger, signer, task)
        case tx.ChargeForTask(task):
            return -closing.process_charge(ledger, transaction, task)
        case tx.BuyTickets() as order:
            return tickets.process_buy_tickets(ledger, transaction, order)
        case tx.BuyLimitedTickets(order, limits):
            return tickets.process_buy_tickets(ledger, transaction, order, limits)
        case tx.PayForTask() as order:
            return registration.process_pay_for_task(ledger, transaction, order)
        case duty:
            # A duty must move no coins. Replicas check a block's verification on a state that has no coins in
            # it, and their mempools put duties first without a fee.
            require(not body.inputs and not body.outputs, Reason.DUTY_MOVES_COINS)
            _process_duty(ledger, transaction, duty)
            return 0


def _process_duty(ledger: Ledger, transaction: tx.Transaction, duty: tx.Duty) -> None:  # noqa: C901
    signer = transaction.signer
    match duty:
        case tx.JoinTask():
            draws.process_join(ledger, signer, duty)
        case tx.DkgDeal():
            key_generation.process_deal(ledger, signer, duty)
        case tx.DkgComplaint():
            key_generation.process_complaint(ledger, signer, duty)
        case tx.DkgAnswer():
            key_generation.process_answer(ledger, signer, duty)
        case tx.DkgSuccessful():
            key_generation.process_successful(ledger, signer, duty)
        case tx.DataMismatch():
            training.process_data_mismatch(ledger, signer, duty.task)
        case tx.MessageHistory():
            training.process_message_history(ledger, signer, duty)
        case tx.RecruitWorkerNode():
            training.process_recruit(ledger, signer, duty)
        case tx.ReportBlock():
            convictions.process_report_block(ledger, duty)
        case tx.Accuse():
            convictions.process_accusation(ledger, signer, duty)
        case tx.ReportApproval():
            convictions.process_report_approval(ledger, duty)
        case tx.ReportEquivocation():
            convictions.process_report_equivocation(ledger, duty)
        case tx.ReturnTickets():
            tickets.process_return_tickets(ledger, signer, duty.tickets)
        case tx.AnswerSummons():
            summonses.process_answer(ledger, signer, duty.task)
        case tx.ConsiderPause() | tx.ConsiderResume():
            pausing.process_consideration(ledger, signer, duty)
        case tx.Pause() | tx.Resume():
            pausing.process_switch(ledger, signer, duty)
        case tx.CommitConclusion():
            evaluation.process_commit(ledger, signer, duty)
        case tx.RevealConclusion():
            evaluation.process_reveal_conclusion(ledger, signer, duty)
        case tx.CollectVerifications():
            ledger.rules.process_collection(ledger, transaction, duty)
        case tx.RevealPrecursor():
            ledger.rules.process_reveal(ledger, signer, duty)
        case tx.CheckpointVote():
            checkpoints.process_checkpoint_vote(ledger, signer, duty)
        case tx.ReportDoubleVote():
            bonds.process_double_vote(ledger, duty)
        case _:
            assert_never(duty)


def apply_block(rulebook: Rulebook, genesis: Genesis, parent: ReadableStore, block: Block) -> Overlay:
    """Check a block against its parent's state, and return the state after it. `parent` is not changed.

    This does not show that the block's training was real. Its verifiers replay that, and the block's child
    must carry their approvals (the paper's "Verification").
    """
    ledger, transactions = Ledger(rulebook, genesis, parent), block.transactions[1:]
    # An upgrade comes before all else, because the block that carries it is judged by the new rules.
    if block.version != ledger.rules.version:
        _apply_upgrade(ledger, block)
        transactions = transactions[1:]
    _check_header(ledger.params, ledger.head, block.header.zero_nonce, block.miner)
    _check_body(ledger.params, block)
    task = ledger.load_task(block.work.task, "training")
    ledger.rules.check_work_proof(ledger.network, ledger.params, task, block.header, block.work)
    miners = task.terms.miners if task.is_standing else task.list_seated("miner")
    require(block.miner in miners, Reason.NOT_A_MEMBER)
    require(claims.may_win_block(task), Reason.MAY_NOT_MINE)
    ledger.save_task(replace(task, blocks=task.blocks + 1))

    # The coinbase stands first but is applied last, because it pays out the fees of these.
    for transaction in transactions:
        apply_transaction(ledger, transaction)
    _apply_coinbase(ledger, block, task)

    _advance_head(ledger, block)
    # From here on this block is the tip, so deadlines run on its clock and it gives new draws their seeds.
    verifications.advance_verifications(ledger)
    lifecycle.advance_tasks(ledger, block)
    summonses.advance_summonses(ledger)
    tickets.advance_tickets(ledger)
    ledger.rules.advance_checkpoints(ledger, block)
    ledger.rules.advance_standing(ledger, block)
    verifications.open_verification(ledger, block)
    HEAD.put(ledger.state, b"", ledger.head)
    return ledger.state


def _apply_upgrade(ledger: Ledger, block: Block) -> None:
    """A block that names other rules than its parent's has their UPGRADE right after its coinbase."""
    transaction = block.transactions[1] if len(block.transactions) > 1 else None
    upgrade = transaction.body.payload if transaction else None
    if transaction is None or not isinstance(upgrade, tx.Upgrade) or upgrade.version != block.version:
        detail = f"the block is of version {block.version}, and the rules in force of {ledger.rules.version}"
        raise Invalid(Reason.WRONG_RULES, detail)
    require(not transaction.body.inputs and not transaction.body.outputs, Reason.DUTY_MOVES_COINS)
    transaction.check(ledger.network)
    process_upgrade(ledger, upgrade)


def _check_header(params: Params, head: ChainHead, header: ZeroNonceHeader, miner: bytes) -> None:
    require(header.parent == head.tip.hash, Reason.UNKNOWN_PARENT)
    require(header.height == head.tip.height + 1, Reason.WRONG_HEIGHT)
    require(header.time_ms > head.tip.time_ms, Reason.TIME_TOO_EARLY)
    require(header.bits == compute_bits(params, head.tip, header.time_ms), Reason.WRONG_TARGET)
    require(may_mine(params, head, miner, header.time_ms), Reason.TOO_MANY_BLOCKS)


def may_mine(params: Params, head: ChainHead, miner: bytes, time_ms: int) -> bool:
    """Whether a miner is within its limit of recent blocks.

    Each block costs its verifiers a replay, so no miner may flood them (the paper's "Blockchain spam").
    """
    since_ms = time_ms - params.miner_block_window_ms
    return (
        sum(index_entry.miner == miner and index_entry.time_ms > since_ms for index_entry in head.recent)
        < params.miner_block_limit
    )


def check_not_from_future(params: Params, block: Block, now_ms: int) -> None:
    """Keep a miner from dating a block far ahead, where the target is easier.

    It is the only rule that needs the wall clock, so it is not part of `apply_block`. A block that it refuses
    now may pass later.
    """
    require(block.header.zero_nonce.time_ms <= now_ms + params.max_future_ms, Reason.TIME_IN_FUTURE)


def _check_body(params: Params, block: Block) -> None:
    require(len(encode(block)) <= params.max_block_bytes, Reason.TOO_LARGE, "the block")
    root = compute_merkle_root(block.transactions)
    require(root == block.header.zero_nonce.merkle_root, Reason.BAD_MERKLE_ROOT)
    has_coinbase = block.transactions and isinstance(block.transactions[0].body.payload, tx.Coinbase)
    require(has_coinbase, Reason.MISSING_COINBASE)


def _apply_coinbase(ledger: Ledger, block: Block, task: TaskRecord) -> None:
    coinbase, reward = block.transactions[0], ledger.rules.compute_reward(ledger)
    require(coinbase.signer == block.miner, Reason.WRONG_COINBASE)
    coinbase.check(ledger.network)
    expected = ledger.rules.make_coinbase(ledger.params, ledger.height, reward, block.miner, task)
    check_coinbase(coinbase.body, expected)
    paid_atoms = create_outputs(ledger, coinbase, ledger.height + ledger.params.coinbase_maturity_blocks)
    # Fees and forfeits are coins that exist already, so only the rest is new.
    ledger.change_supply(paid_atoms - reward.fee_atoms)
    ledger.head = replace(ledger.head, forfeit_atoms=0)
    ledger.rules.note_coinbase(ledger, block)


def _advance_head(ledger: Ledger, block: Block) -> None:
    head, params, header = ledger.head, ledger.params, block.header.zero_nonce
    is_from_client_task = not ledger.genesis.is_standing(block.work.task)
    index_entry = BlockIndexEntry(
        block.hash, header.height, header.time_ms, header.bits, block.miner, 0, is_from_client_task
    )
    index_entry = replace(index_entry, next_bits=compute_next_bits(params, (*head.recent, index_entry)))
    BLOCK_INDEX.put(ledger.state, height_key(index_entry.height), index_entry)
    # The head keeps the latest blocks for `compute_next_bits` and `may_mine`.
    remembered = max(params.retarget_blocks, 4 * params.miner_block_limit)
    ledger.head = replace(
        head,
        recent=(*head.recent, index_entry)[-remembered:],
        clock_ms=head.clock_ms + cap_gap(params, header.time_ms - head.tip.time_ms),
        work=(as_number(head.work) + compute_work(header.bits)).to_bytes(32, "big"),
    )


def is_better_chain(head: ChainHead, other: ChainHead) -> bool:
    """Most work wins. The lower hash settles a tie, so that replicas agree without waiting for a block."""
    return (head.work, other.tip.hash) > (other.work, head.tip.hash)


def rank_sibling(header: Header) -> tuple[int, bytes]:
    """A sort key for blocks with one parent. The lowest is the one that `is_better_chain` prefers."""
    return -compute_work(header.zero_nonce.bits), header.hash
