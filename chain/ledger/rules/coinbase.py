"""What a block pays, and to whom (the paper's "Verification" and "Mining").

No miner can lower what another miner or a verifier is paid, unless it pays for that itself:

- A block's own miner gets the same however well its parent was verified.
- A miner who leaves a verifier's digest out of its collection is fined that seat's fraction of its reward.
- A verifier whose approval the next miner leaves out is paid in whichever block does hold it.
"""

from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.errors import Invalid, Reason, require
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import COINS, TIP_REWARD, VERIFICATIONS, coin_key
from chain.ledger.types.block import Block
from chain.ledger.types.records import Reward, Verification
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import Coinbase, OutPoint, Output, TransactionBody
from chain.params import Params


def compute_full_subsidy(params: Params, height: int) -> int:
    return params.subsidy_atoms >> min(height // params.halving_blocks, 64)


def compute_reward(ledger: Ledger) -> Reward:
    """For a block with the transactions applied so far. They must show that its parent was verified."""
    subsidy_atoms = compute_full_subsidy(ledger.params, ledger.height)
    fee_atoms = ledger.fee_atoms + ledger.head.forfeit_atoms
    verification = VERIFICATIONS.get(ledger.state, ledger.head.tip.hash)
    if verification is None:  # Only the genesis block has none.
        return Reward(subsidy_atoms, fee_atoms, (), 0)
    require(verification.is_approved, Reason.TOO_FEW_APPROVALS)
    # A share for each seat, filled or not. Otherwise leaving one verifier out would enrich the others.
    return Reward(subsidy_atoms, fee_atoms, verification.approvals, len(verification.seats))


def compute_claim(params: Params, height: int) -> int:
    """The miner's part of the subsidy. For a block of a client's task it waits until that task closes."""
    return compute_full_subsidy(params, height) * (100 - params.verifiers_subsidy_percent) // 100


def make_coinbase(
    params: Params, height: int, reward: Reward, miner: bytes, task: TaskRecord
) -> TransactionBody:
    claim_atoms = 0 if task.is_standing else compute_claim(params, height)
    return share_reward(params, height, reward, miner, task, claim_atoms)


def share_reward(
    params: Params, height: int, reward: Reward, miner: bytes, task: TaskRecord, claim_atoms: int = 0
) -> TransactionBody:
    """Shares are of the fees too, so that verifiers and supervisors are still paid when the subsidy ends."""
    total_atoms = reward.subsidy_atoms + reward.fee_atoms
    verifier_atoms = _compute_share(total_atoms, params.verifiers_subsidy_percent, reward.verifier_shares)
    supervisors = task.standing_supervisors
    supervisor_atoms = _compute_share(total_atoms, params.standing_subsidy_percent, len(supervisors))
    miner_atoms = total_atoms - verifier_atoms * reward.verifier_shares - supervisor_atoms * len(supervisors)
    outputs = [
        Output(miner, miner_atoms - claim_atoms),
        *(Output(node, verifier_atoms) for node in reward.verifiers),
        *(Output(node, supervisor_atoms) for node in supervisors),
    ]
    return TransactionBody(Coinbase(height), outputs=tuple(output for output in outputs if output.atoms))


def _compute_share(total_atoms: int, percent: int, shares: int) -> int:
    return total_atoms * percent // 100 // shares if shares else 0


def check_coinbase(found: TransactionBody, expected: TransactionBody) -> None:
    require(found.output_atoms <= expected.output_atoms, Reason.COINBASE_OVERPAYS)
    require(found == expected, Reason.WRONG_COINBASE)


def note_coinbase(ledger: Ledger, block: Block) -> None:
    """Remember the miner's own output. A block is paid before it is verified, so a fine has to come later."""
    coinbase = block.transactions[0]
    if coinbase.body.outputs and coinbase.body.outputs[0].owner == block.miner:
        TIP_REWARD.put(ledger.state, b"", OutPoint(coinbase.id, 0))
    else:
        TIP_REWARD.delete(ledger.state, b"")


def fine_for_missing_digests(ledger: Ledger, verification: Verification) -> None:
    """Burn one seat's fraction of the tip miner's reward for each digest that its collection lacks.

    The fine goes to nobody, so nobody gains by keeping a digest from the miner.
    """
    missing, outpoint = len(verification.seats) - len(verification.digests), TIP_REWARD.get(ledger.state, b"")
    if not missing or outpoint is None:
        return
    key = coin_key(verification.miner, outpoint)
    coin = COINS.get(ledger.state, key)
    if coin is None:
        # With a maturity of one block, a miner who also mines the child could spend first and collect later.
        raise Invalid(Reason.IMMATURE_SPEND, "the reward was spent before its fine was taken")
    # A collection holds a majority, so more than half of the coin is left.
    fine_atoms = coin.atoms * missing // len(verification.seats)
    COINS.put(ledger.state, key, replace(coin, atoms=coin.atoms - fine_atoms))
    ledger.change_supply(-fine_atoms)


def pay_late_approval(ledger: Ledger, verification: Verification, verifier: bytes) -> None:
    """Mint the share of the subsidy that the verified block's child left unpaid."""
    params = ledger.params
    subsidy_atoms = compute_full_subsidy(params, verification.height + 1)
    atoms = _compute_share(subsidy_atoms, params.verifiers_subsidy_percent, len(verification.seats))
    ledger.refund(verifier, atoms, hash_of("late approval", verification.block))
    ledger.change_supply(atoms)
