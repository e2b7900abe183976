"""What a block pays, and to whom."""

from collections.abc import Sequence

from chain.codec import Record
from chain.errors import Reason, require
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import VERIFICATIONS
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.transactions import Coinbase, Output, TransactionBody
from chain.params import Params


class Reward(Record, frozen=True):
    subsidy_atoms: int
    fee_atoms: int
    # The parent's verifiers whose approvals this block holds.
    verifiers: tuple[bytes, ...]


def compute_full_subsidy(params: Params, height: int) -> int:
    return params.subsidy_atoms >> min(height // params.halving_blocks, 64)


def compute_reward(ledger: Ledger) -> Reward:
    """For a block with the transactions applied so far. They must show that its parent was verified."""
    subsidy_atoms = compute_full_subsidy(ledger.params, ledger.height)
    fee_atoms = ledger.fee_atoms + ledger.head.forfeit_atoms
    verification = VERIFICATIONS.get(ledger.state, ledger.head.tip.hash)
    if verification is None:  # Only the genesis block has none.
        return Reward(subsidy_atoms, fee_atoms, ())
    require(verification.is_approved, Reason.TOO_FEW_APPROVALS)
    return Reward(
        subsidy_atoms * len(verification.approvals) // len(verification.seats),
        fee_atoms,
        verification.approvals,
    )


def make_coinbase(
    genesis: Genesis, height: int, reward: Reward, miner: bytes, task: bytes
) -> TransactionBody:
    """Shares are of the fees too, so that verifiers and supervisors are still paid when the subsidy ends."""
    params, total_atoms = genesis.params, reward.subsidy_atoms + reward.fee_atoms
    shares = _split(total_atoms * params.verifiers_subsidy_percent // 100, reward.verifiers)
    if task == genesis.standing.task:
        supervisors = genesis.standing_committee.members
        shares += _split(total_atoms * params.standing_subsidy_percent // 100, supervisors)
    outputs = [Output(miner, total_atoms - sum(share.atoms for share in shares)), *shares]
    return TransactionBody(Coinbase(height), outputs=tuple(output for output in outputs if output.atoms))


def _split(atoms: int, nodes: Sequence[bytes]) -> list[Output]:
    return [Output(node, atoms // len(nodes)) for node in nodes]


def check_coinbase(found: TransactionBody, expected: TransactionBody) -> None:
    require(found.output_atoms <= expected.output_atoms, Reason.COINBASE_OVERPAYS)
    require(found == expected, Reason.WRONG_COINBASE)
