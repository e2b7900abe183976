"""The messages of one run as a miner has them: each author's chain, kept in the store."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from actors.context import Context
from chain.ledger.state import Table
from chain.task.messages import Announcement, ItRes, follows

_CACHE_BYTES = 32 << 20
_MAX_EARLY = 1_024


class MessageLog(Mapping[bytes, ItRes]):
    def __init__(self, context: Context, prefix: bytes) -> None:
        self._store, self._table = context.store, Table(prefix, ItRes)
        self.chains: dict[bytes, list[bytes]] = defaultdict(list)
        self.heads: dict[bytes, Announcement] = {}
        self._keys: dict[bytes, bytes] = {}
        self._early: dict[bytes, dict[int, ItRes]] = defaultdict(dict)
        self._cache: dict[bytes, ItRes] = {}
        self._cache_bytes = 0
        for key, message in self._table.items(self._store):
            self._index(key, message)

    def __getitem__(self, message_id: bytes) -> ItRes:
        message = self._cache.get(message_id) or self._table.get(self._store, self._keys[message_id])
        if message is None:
            raise KeyError(message_id)
        return message

    def __contains__(self, message_id: object) -> bool:
        return message_id in self._keys

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def read(self, author: bytes, number: int) -> ItRes:
        return self[self.chains[author][number]]

    def add(self, message: ItRes) -> ItRes | None:
        """Take a checked message. If its author has signed another for the same iteration, return that one."""
        author, number = message.signed.signer, message.signed.body.number
        chain, early = self.chains[author], self._early[author]
        if number < len(chain):
            return None if chain[number] == message.signed.id else self[chain[number]]
        if number < len(chain) + _MAX_EARLY:
            early[number] = message
        while (following := early.pop(len(chain), None)) and follows(
            following.signed, self.heads.get(author)
        ):
            key = author + len(chain).to_bytes(4, "big")
            self._table.put(self._store, key, following)
            self._index(key, following)
        return None

    def _index(self, key: bytes, message: ItRes) -> None:
        signed = message.signed
        self.chains[signed.signer].append(signed.id)
        self.heads[signed.signer], self._keys[signed.id], self._cache[signed.id] = signed, key, message
        self._cache_bytes += _weigh(message)
        while self._cache_bytes > _CACHE_BYTES:
            self._cache_bytes -= _weigh(self._cache.pop(next(iter(self._cache))))


def _weigh(message: ItRes) -> int:
    return len(message.message_map) + 8_192
