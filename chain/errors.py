"""The one way in which a rule refuses something."""

from enum import Enum, auto


class Reason(Enum):
    # Bytes and keys
    MALFORMED = auto()
    NON_CANONICAL = auto()
    NEWER_VERSION = auto()
    BAD_SIGNATURE = auto()
    BAD_KEY = auto()
    BAD_SEAL = auto()
    BAD_DEAL = auto()
    TOO_FEW_SHARES = auto()

    # Tasks and their data
    BAD_RECIPE = auto()
    BAD_DEFINITION = auto()
    BAD_FRAGMENT = auto()

    # Iterations
    BAD_MESSAGE_MAP = auto()
    BAD_STATE = auto()


class Invalid(Exception):
    """Something broke a rule. `reason` is for programs and `detail` for people."""

    def __init__(self, reason: Reason, detail: str = "") -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        words = self.reason.name.lower().replace("_", " ")
        return f"{words}: {self.detail}" if self.detail else words


def require(condition: object, reason: Reason, detail: str = "") -> None:
    if not condition:
        raise Invalid(reason, detail)
