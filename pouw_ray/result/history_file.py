"""history.bin: a magic word, a byte that names the task's rules, and a `HistoryFile` in their layout."""

from chain.codec import decode, encode
from chain.errors import Reason, require
from chain.ledger.state.ledger import Rulebook, Rules
from chain.ledger.types.history_file import HistoryFile
from chain.ledger.versions import RULEBOOK

HISTORY_FILE_NAME = "history.bin"
_MAGIC = b"pouw-history"


def encode_history(rules: Rules, history_file: HistoryFile) -> bytes:
    return _MAGIC + bytes([rules.version]) + encode(history_file)


def decode_history(data: bytes, rulebook: Rulebook = RULEBOOK) -> tuple[Rules, HistoryFile]:
    require(data.startswith(_MAGIC) and len(data) > len(_MAGIC), Reason.MALFORMED, "it is not a history")
    rules = rulebook.find(data[len(_MAGIC)])
    return rules, decode(rules.history_type, data[len(_MAGIC) + 1 :])
