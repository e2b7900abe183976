"""Every constant of a network. The genesis block fixes one set of them for good."""

from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from chain.codec import U32, U63, Record

COIN = 100_000_000
MAX_ATOMS = 10**18

Count = Annotated[int, Meta(ge=1, lt=1 << 32)]
Millis = Annotated[int, Meta(ge=1, lt=1 << 48)]
Percent = Annotated[int, Meta(ge=0, le=100)]

_SECOND = 1_000
_MINUTE = 60 * _SECOND
_HOUR = 60 * _MINUTE


class Params(Record, frozen=True):
    """The defaults are the `local` preset. Times in ledger rules run on the chain's clock."""

    # Blocks
    block_interval_ms: Millis = _SECOND
    # Wanted instead after a block from a client's task. Below three slots the target could never tighten,
    # since a block takes two to be sealed and verified.
    client_block_interval_ms: Millis = 1_500
    max_block_bytes: Count = 1_000_000
    max_future_ms: Millis = _SECOND
    easiest_bits: U32 = 0x201FFFFF
    retarget_blocks: Count = 4
    miner_block_limit: Count = 8
    miner_block_window_ms: Millis = 2 * _SECOND
    subsidy_atoms: U63 = 50 * COIN
    halving_blocks: Count = 210_000
    coinbase_maturity_blocks: Count = 4
    verifiers_subsidy_percent: Percent = 10
    standing_subsidy_percent: Percent = 10
    checkpoint_blocks: Count = 64
    checkpoint_depth_blocks: Count = 8
    checkpoint_validators: Count = 12
    checkpoint_quorum: Count = 9

    # Tickets
    ticket_maturity_blocks: Count = 1
    ticket_expiry_blocks: Count = 4_096
    tickets_per_block: Count = 256
    ticket_pool_size: Count = 512
    ticket_price_blocks: Count = 16
    ticket_price_first_height: Count = 32
    ticket_price_ceiling_divisor: Count = 4_096
    min_ticket_atoms: Annotated[int, Meta(ge=1, le=MAX_ATOMS)] = 10 * COIN
    no_show_percent: Annotated[int, Meta(ge=1, le=100)] = 10

    # Tasks
    max_definition_bytes: Count = 32_768
    min_task_fee_atoms: U63 = COIN
    data_bytes_per_miner: Count = 1 << 20
    expected_seconds_per_miner: Count = 60
    fee_atoms_per_miner: Annotated[int, Meta(ge=1, le=MAX_ATOMS)] = COIN // 4
    selection_weight_percent: Count = 90
    draw_round_ms: Millis = 3 * _SECOND
    draw_expiry_ms: Millis = 60 * _SECOND
    # How long each step of the DKG, and each of commit and reveal, may take.
    step_timeout_ms: Millis = 30 * _SECOND
    stall_timeout_ms: Millis = 90 * _SECOND
    evaluators: Count = 3
    evaluation_rounds: Count = 3
    miners_percent: Percent = 70
    supervisors_percent: Percent = 20
    best_model_percent: Percent = 20

    # Mining and verification
    commitment_iterations: Annotated[int, Meta(ge=1, le=16)] = 2
    batch_bytes_per_nonce: Count = 1 << 15
    parameters_per_nonce: Count = 1 << 15
    verifiers: Annotated[int, Meta(ge=1, le=64)] = 3
    late_reveal_blocks: Count = 4
    late_reveal_ms: Millis = 30 * _SECOND
    audit_one_in: Count = 64
    min_audits: Count = 2
    audit_timeout_ms: Millis = 15 * _SECOND
    # How many inquiries one supervisor may ask for into one miner on statistics alone.
    suspicions_per_supervisor: Count = 2

    # Absence
    offline_ms: Millis = 8 * _SECOND
    probe_ms: Millis = _SECOND
    probe_relays: Count = 4
    miner_absence_percent: Percent = 5
    supervisor_absence_percent: Percent = 10
    recruit_below_percent: Percent = 80
    max_absences: Count = 3
    max_pauses: Count = 8
    pause_timeout_ms: Millis = 5 * _MINUTE

    # The pace of training
    # How many steps, all miners' together, a miner may be ahead of the slowest.
    max_lead_steps: Count = 48
    # Each slot costs every worker a pairing. The standing task seals sooner, since someone waits for it.
    slot_interval_ms: Millis = 500
    standing_slot_interval_ms: Millis = 200
    leader_timeout_ms: Millis = 4 * _SECOND
    standing_iteration_ms: Millis = 25
    standing_rests_when_idle: bool = True


LOCAL = Params()

PAPER = replace(
    LOCAL,
    block_interval_ms=10 * _MINUTE,
    client_block_interval_ms=10 * _MINUTE,
    max_future_ms=_MINUTE,
    easiest_bits=0x1F0FFFFF,
    retarget_blocks=12,
    miner_block_limit=6,
    miner_block_window_ms=10 * _MINUTE,
    coinbase_maturity_blocks=100,
    checkpoint_blocks=1_024,
    checkpoint_depth_blocks=128,
    ticket_maturity_blocks=128,
    ticket_expiry_blocks=40_960,
    tickets_per_block=50,
    ticket_pool_size=40_960,
    ticket_price_blocks=144,
    ticket_price_first_height=257,
    ticket_price_ceiling_divisor=8_192,
    min_ticket_atoms=2 * COIN,
    fee_atoms_per_miner=COIN,
    selection_weight_percent=10_000,
    draw_round_ms=30 * _MINUTE,
    draw_expiry_ms=24 * _HOUR,
    step_timeout_ms=2 * _HOUR,
    stall_timeout_ms=6 * _HOUR,
    verifiers=10,
    late_reveal_ms=_HOUR,
    audit_timeout_ms=5 * _MINUTE,
    offline_ms=2 * _MINUTE,
    probe_ms=10 * _SECOND,
    pause_timeout_ms=24 * _HOUR,
    slot_interval_ms=2 * _SECOND,
    standing_slot_interval_ms=2 * _SECOND,
    leader_timeout_ms=30 * _SECOND,
    standing_rests_when_idle=False,
)

PRESETS = {"local": LOCAL, "paper": PAPER}
