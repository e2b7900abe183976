"""Every constant of a network. The genesis block fixes one set of them for good."""

from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from chain.codec import U32, U63, Record

# Amounts are whole numbers of atoms, and this many make a coin.
COIN = 100_000_000
MAX_ATOMS = 10**18

Count = Annotated[int, Meta(ge=1, lt=1 << 32)]
Millis = Annotated[int, Meta(ge=1, lt=1 << 48)]
Percent = Annotated[int, Meta(ge=0, le=100)]

_SECOND = 1_000
_MINUTE = 60 * _SECOND
_HOUR = 60 * _MINUTE


class Params(Record, frozen=True):
    """The constants that all nodes of one network share. The defaults are the `local` preset.

    Deadlines in ledger rules run on the chain's clock, which stands still while no blocks come.
    docs/ledger.md has the presets side by side.
    """

    # Blocks

    # The gap between blocks that the difficulty aims at.
    block_interval_ms: Millis = _SECOND
    # The gap aimed at instead after a block from a client's task. A block takes two slots to be sealed and
    # verified, so with less than three the target could never tighten.
    client_block_interval_ms: Millis = 1_500
    # The largest size of an encoded block.
    max_block_bytes: Count = 1_000_000
    # How far ahead of a replica's own clock a block may be dated.
    max_future_ms: Millis = _SECOND
    # The easiest target, in Bitcoin's compact form. This one lets 1 nonce in 8 win.
    easiest_bits: U32 = 0x201FFFFF
    # The target is set at every block, from this many blocks before it.
    retarget_blocks: Count = 4
    # One miner may have this many blocks in any `miner_block_window_ms`. It keeps a miner from flooding the
    # verifiers (the paper's "Blockchain spam").
    miner_block_limit: Count = 8
    miner_block_window_ms: Millis = 2 * _SECOND
    # The new coins of a block, which halve every `halving_blocks`.
    subsidy_atoms: U63 = 50 * COIN
    halving_blocks: Count = 210_000
    # How long a block's reward must wait before it is spent.
    coinbase_maturity_blocks: Count = 4
    # The share of a block's reward, fees included, for the verifiers who approved its parent.
    verifiers_subsidy_percent: Percent = 10
    # The share of a standing task's block for that task's supervisors, whom no client pays.
    standing_subsidy_percent: Percent = 10
    # One block in this many is put to a vote that makes it final (the paper's "Long-range attacks").
    checkpoint_blocks: Count = 64
    # The vote opens once this many blocks bury it, so that short forks do not split the voters.
    checkpoint_depth_blocks: Count = 8
    # The seats in that vote, and how many of them must approve.
    checkpoint_validators: Count = 12
    checkpoint_quorum: Count = 9

    # Tickets

    # A ticket is a stake that enters its owner in the draws for a role (the paper's "Staking"). It is live
    # this many blocks after it is bought.
    ticket_maturity_blocks: Count = 1
    # A live ticket that is still unused after this many blocks is refunded.
    ticket_expiry_blocks: Count = 4_096
    # The most tickets that one block may sell.
    tickets_per_block: Count = 256
    # The number of tickets that the price steers the pool towards.
    ticket_pool_size: Count = 512
    # The price changes once in this many blocks, and is the minimum below `ticket_price_first_height`.
    ticket_price_blocks: Count = 16
    ticket_price_first_height: Count = 32
    # The price is at most the supply of coins divided by this, but never below `min_ticket_atoms`.
    ticket_price_ceiling_divisor: Count = 4_096
    min_ticket_atoms: Annotated[int, Meta(ge=1, le=MAX_ATOMS)] = 10 * COIN
    # The share of its stake that a node forfeits for silence in a draw, a DKG round, a verification or an
    # evaluation.
    no_show_percent: Annotated[int, Meta(ge=1, le=100)] = 10

    # Tasks

    # The largest size of an encoded task definition.
    max_definition_bytes: Count = 32_768
    # The least that a client may offer for a task.
    min_task_fee_atoms: U63 = COIN
    # A task may have one miner for each of these amounts of data, expected time and fee, and always 2. They
    # are the inverses of the three coefficients in the paper's "Registration".
    data_bytes_per_miner: Count = 1 << 20
    expected_seconds_per_miner: Count = 60
    fee_atoms_per_miner: Annotated[int, Meta(ge=1, le=MAX_ATOMS)] = COIN // 4
    # The paper's omega_S, in a draw's first round. The higher it is, the fewer tickets are selected.
    selection_weight_percent: Count = 90
    # The length of a draw's round. Each further round halves the selection weight.
    draw_round_ms: Millis = 3 * _SECOND
    # A draw whose seats are not filled in this time is given up.
    draw_expiry_ms: Millis = 60 * _SECOND
    # How long each step of the DKG, and each of commit and reveal, may take.
    step_timeout_ms: Millis = 30 * _SECOND
    # A task in training that posts no history for this long ends as stalled, and its fee is returned.
    stall_timeout_ms: Millis = 90 * _SECOND
    # How many evaluators are drawn for a round. Two thirds of them must reach the same conclusion.
    evaluators: Count = 3
    # After this many rounds without agreement, the task is settled unevaluated.
    evaluation_rounds: Count = 3
    # The miners' and the supervisors' shares of a task's fee. The rest is the evaluators'.
    miners_percent: Percent = 70
    supervisors_percent: Percent = 20
    # The part of the miners' share that rewards the best model. The rest goes by recorded iterations.
    best_model_percent: Percent = 20

    # Mining and verification

    # The `k` of the paper's "Mining": a miner commits to a block this many iterations before the one that
    # mines it, so it cannot try other contents once it knows its nonces.
    commitment_iterations: Annotated[int, Meta(ge=1, le=16)] = 2
    # An iteration earns one nonce for each of these amounts of batch and of model, and always 1.
    batch_bytes_per_nonce: Count = 1 << 15
    parameters_per_nonce: Count = 1 << 15
    # How many verifiers are drawn to replay each block, and how many auditors for each task.
    verifiers: Annotated[int, Meta(ge=1, le=64)] = 3
    # A verifier who has not answered for a block counts as absent once both of these have passed.
    late_reveal_blocks: Count = 4
    late_reveal_ms: Millis = 30 * _SECOND
    # A spot check replays one iteration in this many, picked at random.
    audit_one_in: Count = 64
    # Each miner also gets this many spot checks, spread over about its first epoch, whatever its luck.
    min_audits: Count = 2
    # If a spot check has no report after this long, supervisors ask for an inquiry into the miner.
    audit_timeout_ms: Millis = 15 * _SECOND
    # How many inquiries one supervisor may ask for into one miner, in one run, on statistics alone. It keeps
    # a dishonest supervisor from holding up a task with replays.
    suspicions_per_supervisor: Count = 2

    # Absence

    # How long a worker may be silent before supervisors probe it (the paper's "Offline detection").
    offline_ms: Millis = 8 * _SECOND
    # How long each stage of a probe waits for an answer. Roles also pace many of their retries by it.
    probe_ms: Millis = _SECOND
    # How many other workers are asked to ping a worker that does not answer a direct ping.
    probe_relays: Count = 4
    # A miner or supervisor who is offline for more than its share here of a task's planned iterations is
    # removed, and loses its stake.
    miner_absence_percent: Percent = 5
    supervisor_absence_percent: Percent = 10
    # New miners are drawn when fewer than this share of the wanted number are left.
    recruit_below_percent: Percent = 80
    # A worker who is voted offline more often than this is removed, however briefly it was away.
    max_absences: Count = 3
    # How often workers may pause one task (the paper's "DOS attacks").
    max_pauses: Count = 8
    # It takes the place of `stall_timeout_ms` while a task is paused.
    pause_timeout_ms: Millis = 5 * _MINUTE

    # The pace of training

    # How many steps, counting all miners' together, a miner may be ahead of the slowest. It bounds how stale
    # the peers' updates can be.
    max_lead_steps: Count = 48
    # The time between the slots of a client's task. Each slot costs every worker a BLS pairing.
    slot_interval_ms: Millis = 500
    # The standing task, which mines when no client's task does, seals sooner since someone waits for its
    # block.
    standing_slot_interval_ms: Millis = 200
    # How long the supervisors' leader may leave something unrecorded before the others replace it.
    leader_timeout_ms: Millis = 4 * _SECOND
    # The least time between a miner's iterations of the standing task.
    standing_iteration_ms: Millis = 25
    # Whether the standing task stops, and so brings no blocks, while nothing waits for one.
    standing_rests_when_idle: bool = True


# For one cluster, with blocks about a second apart.
LOCAL = Params()

# For one machine, where a message takes a millisecond. A task waits for a dozen blocks besides its training.
QUICK = replace(
    LOCAL,
    block_interval_ms=250,
    easiest_bits=0x207FFFFF,
    miner_block_limit=32,
    standing_slot_interval_ms=80,
    standing_iteration_ms=15,
)

# For sites that meet over the internet, at about 200 ms and 20 Mbit/s.
WAN = replace(
    LOCAL,
    block_interval_ms=10 * _SECOND,
    client_block_interval_ms=15 * _SECOND,
    # Strangers' clocks are not set from one source.
    max_future_ms=2 * _SECOND,
    miner_block_window_ms=20 * _SECOND,
    ticket_pool_size=4_096,
    draw_round_ms=30 * _SECOND,
    draw_expiry_ms=10 * _MINUTE,
    step_timeout_ms=10 * _MINUTE,
    stall_timeout_ms=30 * _MINUTE,
    late_reveal_ms=5 * _MINUTE,
    audit_timeout_ms=2 * _MINUTE,
    offline_ms=_MINUTE,
    probe_ms=5 * _SECOND,
    pause_timeout_ms=_HOUR,
    slot_interval_ms=2 * _SECOND,
    standing_slot_interval_ms=2 * _SECOND,
    leader_timeout_ms=20 * _SECOND,
    standing_iteration_ms=250,
)

# The paper's own figures where it gives them, and time limits to suit its blocks of 10 minutes.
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

PRESETS = {"quick": QUICK, "local": LOCAL, "wan": WAN, "paper": PAPER}
