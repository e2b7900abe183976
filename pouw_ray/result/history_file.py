"""history.bin: all that is needed to replay a task, other than its data."""

from chain.codec import Record, check_version, decode, encode
from chain.errors import Reason, require
from chain.ledger.genesis import Genesis
from chain.task.assignment import Assignment, Committee
from chain.task.conclusion import Conclusion
from chain.task.slots import Slot

HISTORY_FILE_NAME = "history.bin"
HISTORY_VERSION = 1
_MAGIC = b"pouw-history"


class Dossier(Record, frozen=True):
    genesis: Genesis
    assignment: Assignment
    committees: tuple[Committee, ...]
    conclusion: Conclusion
    shuffle_seed: bytes
    slots: tuple[Slot, ...]


def encode_history(dossier: Dossier) -> bytes:
    return _MAGIC + bytes([HISTORY_VERSION]) + encode(dossier)


def decode_history(data: bytes) -> Dossier:
    require(data.startswith(_MAGIC) and len(data) > len(_MAGIC), Reason.MALFORMED, "it is not a history")
    check_version("it", data[len(_MAGIC)], HISTORY_VERSION)
    return decode(Dossier, data[len(_MAGIC) + 1 :])
