"""The messages of one run as a miner has them: each author's chain, kept in the store.

A message joins its chain only after all that it names. So a miner can hand the supervisors whatever its own
messages rest on, and no peer can make them unsealable by naming something that does not exist.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from actors.core.context import Context
from chain.storage import Table
from chain.task.history.messages import ItRes, SignedIteration, follows, list_causes

_CACHE_BYTES = 32 << 20
_MAX_EARLY = 1_024


class MessageLog(Mapping[bytes, ItRes]):
    """A miner's store of one run's IT_RES messages, its own and its peers', looked up by ID."""

    def __init__(self, context: Context, prefix: bytes) -> None:
        self._store, self._table = context.store, Table(prefix, ItRes)
        # For each author, the IDs of its messages in order. `heads` has its latest message.
        self.chains: dict[bytes, list[bytes]] = defaultdict(list)
        self.heads: dict[bytes, SignedIteration] = {}
        self.sealed: set[bytes] = set()
        self._keys: dict[bytes, bytes] = {}
        # Messages that arrived before something that they name, by author and number.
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
        """Take a checked message. If its author signed another for the same iteration, return that."""
        author, number = message.signed.signer, message.signed.body.number
        chain = self.chains[author]
        if number < len(chain):
            return None if chain[number] == message.signed.id else self[chain[number]]
        if number < len(chain) + _MAX_EARLY:
            self._early[author][number] = message
        has_grown = self._extend(author)
        while has_grown:
            waiting = [other for other, early in self._early.items() if early]
            has_grown = sum(map(self._extend, waiting))
        return None

    def _extend(self, author: bytes) -> int:
        """Move an author's waiting messages to its chain as far as they fit, and return how many did."""
        chain, early = self.chains[author], self._early[author]
        before = len(chain)
        while (message := early.get(len(chain))) and self._may_join(message.signed):
            key = author + len(chain).to_bytes(4, "big")
            self._table.put(self._store, key, early.pop(len(chain)))
            self._index(key, message)
        return len(chain) - before

    def _may_join(self, message: SignedIteration) -> bool:
        is_grounded = message.id in self.sealed or all(cause in self._keys for cause in list_causes(message))
        return is_grounded and follows(message, self.heads.get(message.signer))

    def list_unsealed(self, tips: Iterable[bytes]) -> list[bytes]:
        """The IDs of these messages and of all that they rest on, less those already sealed.

        Each comes after the messages that it names.
        """
        order: list[bytes] = []
        seen, stack = set(), [(tip, False) for tip in tips]
        while stack:
            message_id, is_expanded = stack.pop()
            if is_expanded:
                order.append(message_id)
            elif message_id not in seen and message_id not in self.sealed and message_id in self._keys:
                seen.add(message_id)
                stack.append((message_id, True))
                stack += [(cause, False) for cause in list_causes(self[message_id].signed)]
        return order

    def _index(self, key: bytes, message: ItRes) -> None:
        signed = message.signed
        self.chains[signed.signer].append(signed.id)
        self.heads[signed.signer], self._keys[signed.id], self._cache[signed.id] = signed, key, message
        self._cache_bytes += _weigh(message)
        while self._cache_bytes > _CACHE_BYTES:
            self._cache_bytes -= _weigh(self._cache.pop(next(iter(self._cache))))


def _weigh(message: ItRes) -> int:
    """Roughly how many bytes a message takes in memory."""
    return message.carried_bytes + 160 * len(message.signed.body.applied) + 8_192
