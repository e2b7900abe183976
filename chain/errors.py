"""The one way in which a rule refuses something, and the error of a release that is too old."""

from enum import Enum, auto


class Reason(Enum):
    """Why a rule refused something. Tests expect the exact reason, so each kind of fault has its own."""

    # Bytes and keys
    MALFORMED = auto()
    NON_CANONICAL = auto()
    NEWER_VERSION = auto()
    BAD_SIGNATURE = auto()
    BAD_KEY = auto()
    BAD_CIPHERTEXT = auto()
    BAD_DEAL = auto()
    TOO_FEW_SHARES = auto()
    BAD_GENESIS = auto()
    WRONG_NETWORK = auto()

    # Tasks and their data
    BAD_TRAINING_CONFIG = auto()
    BAD_DEFINITION = auto()
    BAD_FRAGMENT = auto()
    BAD_GRAPH = auto()
    GRAPH_TOO_LARGE = auto()
    WRONG_WEIGHT = auto()

    # Iterations
    BAD_MESSAGE_MAP = auto()
    BAD_STATE = auto()
    WRONG_BATCH = auto()
    WRONG_MESSAGE_MAP = auto()
    WRONG_METRICS = auto()
    ALTERED_WEIGHTS = auto()
    ALTERED_RESIDUAL = auto()
    ALTERED_OPTIMIZER = auto()
    FORGED_NONCE = auto()
    NO_PROGRESS = auto()

    # Histories
    WRONG_SESSION = auto()
    WRONG_RUN = auto()
    BROKEN_SEQUENCE = auto()
    BAD_SPAN = auto()
    UNKNOWN_MESSAGE = auto()
    BAD_SLOT = auto()
    FALSE_BEACON = auto()
    HISTORY_CLOSED = auto()
    INQUIRY_OPEN = auto()
    NOT_IN_HISTORY = auto()

    # Who may speak
    NOT_A_MEMBER = auto()
    NOT_THE_CLIENT = auto()
    NOT_ASKED = auto()
    DUPLICATE = auto()
    STALE_MOTION = auto()
    TOO_FEW_VOTES = auto()
    NO_CONFLICT = auto()
    OVER_BUDGET = auto()

    # Blocks
    UNKNOWN_PARENT = auto()
    WRONG_HEIGHT = auto()
    TIME_TOO_EARLY = auto()
    TIME_IN_FUTURE = auto()
    WRONG_TARGET = auto()
    INSUFFICIENT_WORK = auto()
    NONCE_PAST_LIMIT = auto()
    CHANGED_ZERO_NONCE_BLOCK = auto()
    TOO_MANY_BLOCKS = auto()
    TOO_LARGE = auto()
    BAD_MERKLE_ROOT = auto()
    MISSING_COINBASE = auto()
    EXTRA_COINBASE = auto()
    COINBASE_OVERPAYS = auto()
    WRONG_COINBASE = auto()
    BELOW_CHECKPOINT = auto()

    # Upgrades
    WRONG_RULES = auto()
    MISPLACED_UPGRADE = auto()
    UNKNOWN_TRANSACTION_TYPE = auto()

    # Verification
    UNKNOWN_BLOCK = auto()
    NOT_COLLECTED = auto()
    WRONG_PRECURSOR = auto()
    TOO_FEW_APPROVALS = auto()

    # Coins
    NO_INPUTS = auto()
    DUTY_MOVES_COINS = auto()
    UNKNOWN_INPUT = auto()
    DUPLICATE_INPUT = auto()
    DOUBLE_SPEND = auto()
    IMMATURE_SPEND = auto()
    BAD_AMOUNT = auto()
    OVERSPENT = auto()
    FEE_TOO_LOW = auto()
    UNBALANCED = auto()

    # Tickets and seats
    WRONG_TICKET_PRICE = auto()
    TOO_MANY_TICKETS = auto()
    UNKNOWN_TICKET = auto()
    TICKET_NOT_LIVE = auto()
    WRONG_SEED = auto()
    NOT_SELECTED = auto()
    BAD_VRF = auto()

    # A task on the chain
    UNKNOWN_TASK = auto()
    WRONG_PHASE = auto()
    TOO_MANY_MINERS = auto()
    WRONG_SUPERVISOR_COUNT = auto()
    WRONG_DIGEST = auto()
    WRONG_PAYOUTS = auto()
    OUTSIDE_LIMITS = auto()
    MAY_NOT_MINE = auto()
    RETIRED_COMMITTEE = auto()


class Invalid(Exception):
    """A rule refused a message, transaction or block. `reason` is for programs and `detail` for people."""

    def __init__(self, reason: Reason, detail: str = "") -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        words = self.reason.name.lower().replace("_", " ")
        return f"{words}: {self.detail}" if self.detail else words


class UpgradeNeededError(Exception):
    """The chain has moved on to rules that this release lacks.

    It is no `Invalid`: nobody broke a rule, so a node may not drop the message and carry on. It would go on
    alone, on a fork that everybody else has left.
    """

    def __init__(self, version: int, newest: int) -> None:
        super().__init__(version, newest)
        self.version, self.newest = version, newest

    def __str__(self) -> str:
        return (
            f"upgrade needed: the network runs version {self.version} of the rules, and this release knows "
            f"them up to version {self.newest}; install a newer pouw-ray"
        )


def require(condition: object, reason: Reason, detail: str = "") -> None:
    """Check one condition of a rule. Unlike `assert`, it names a reason and still runs under `python -O`."""
    if not condition:
        raise Invalid(reason, detail)
