"""history.bin: all that is needed to replay a task, other than its data."""

from chain.codec import Record, check_version, decode, encode
from chain.errors import Reason, require
from chain.ledger.types.genesis import Genesis
from chain.task.audit.conclusion import Conclusion
from chain.task.history.slots import Slot
from chain.task.spec.assignment import Assignment, Committee

HISTORY_FILE_NAME = "history.bin"
HISTORY_VERSION = 1
_MAGIC = b"pouw-history"


class HistoryFile(Record, frozen=True):
    genesis: Genesis
    assignment: Assignment
    committees: tuple[Committee, ...]
    conclusion: Conclusion
    shuffle_seed: bytes
    slots: tuple[Slot, ...]


def encode_history(history_file: HistoryFile) -> bytes:
    return _MAGIC + bytes([HISTORY_VERSION]) + encode(history_file)


def decode_history(data: bytes) -> HistoryFile:
    require(data.startswith(_MAGIC) and len(data) > len(_MAGIC), Reason.MALFORMED, "it is not a history")
    check_version("it", data[len(_MAGIC)], HISTORY_VERSION)
    return decode(HistoryFile, data[len(_MAGIC) + 1 :])
