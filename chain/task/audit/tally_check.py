"""Checking, with no replay, that a miner's announced weights are those that the history gives.

A miner can swap in other weights once and train on honestly. Every later iteration then replays from its
evidence, so only a spot check of that very iteration would notice. But the weights are a tally of recorded
messages, and anyone who has those can hash it.
"""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable

import numpy as np

from chain.task.history.messages import ItRes, SignedIteration
from chain.task.history.slots import Slot
from chain.task.history.task_state import TaskState
from chain.work import add_to_tally, hash_tally

_MAPS_AT_ONCE = 32


class TallyCheck:
    """Follows one run's slots with a single tally, which it moves to whichever message is to be checked.

    Miners differ by only a few messages, so the moves are short. A message is forgotten once every miner on
    the roster has applied it.
    """

    def __init__(self, parameter_count: int, inherited: Iterable[ItRes]) -> None:
        self._tally = np.zeros(parameter_count, np.int32)
        for message in inherited:
            add_to_tally(self._tally, message.message_map)
        # All by the index of the messages' author: how many are in the tally, how many are forgotten, and
        # the others by their number.
        self._held: Counter[int] = Counter()
        self._forgotten: Counter[int] = Counter()
        self._messages: dict[int, dict[int, ItRes]] = defaultdict(dict)
        # For each member, how many of each author's messages its own tally holds.
        self._counts: dict[int, Counter[int]] = defaultdict(Counter)
        self._unchecked_heads: dict[int, SignedIteration] = {}

    def add_slot(self, slot: Slot, picked: Container[bytes]) -> list[SignedIteration]:
        """Take in the next slot, and return those of the `picked` entries whose weights are false."""
        entries, indices = {entry.message for entry in slot.summary.entries}, slot.task_state.indices
        false = []
        for message in slot.body.messages:
            signed, index = message.signed, indices[message.signed.signer]
            self._messages[index].setdefault(signed.body.number, message)
            if signed.id not in entries:
                continue
            counts = self._counts[index]
            counts[index] = signed.body.number + 1
            for span in signed.body.applied:
                counts[span.member] = span.count_after
            self._unchecked_heads[index] = signed
            if signed.id in picked and self._can_reach(counts) and not self._check_head(index):
                false.append(signed)
        # One who has left the roster would otherwise keep every later message from being forgotten.
        gone = [index for index in self._unchecked_heads if index not in slot.task_state.rosters[-1].members]
        false += self._check_heads(slot.task_state, gone)
        self._forget(slot.task_state)
        return false

    def check_heads(self, task_state: TaskState) -> list[SignedIteration]:
        """The miners' latest entries whose weights are false, or can no longer be checked here."""
        return self._check_heads(task_state, list(self._unchecked_heads))

    def _check_heads(self, task_state: TaskState, members: list[int]) -> list[SignedIteration]:
        heads = [(index, self._unchecked_heads.pop(index)) for index in members]
        return [
            head
            for index, head in heads
            if task_state.members[index].offence not in ("false_iteration", "equivocation")
            and not (self._can_reach(self._counts[index]) and self._matches(index, head))
        ]

    def _check_head(self, index: int) -> bool:
        return self._matches(index, self._unchecked_heads.pop(index))

    def _matches(self, index: int, head: SignedIteration) -> bool:
        for author in self._messages:
            self._move(author, self._counts[index][author])
        return hash_tally(self._tally) == head.body.end.weights

    def _can_reach(self, counts: Counter[int]) -> bool:
        return all(counts[author] >= count for author, count in self._forgotten.items())

    def _move(self, author: int, wanted: int) -> None:
        held, self._held[author] = self._held[author], wanted
        messages = [self._messages[author][number] for number in range(min(held, wanted), max(held, wanted))]
        # A small map costs less to add than the call does, so several go at once.
        for start in range(0, len(messages), _MAPS_AT_ONCE):
            maps = b"".join(message.message_map for message in messages[start : start + _MAPS_AT_ONCE])
            add_to_tally(self._tally, maps, 1 if wanted > held else -1)

    def _forget(self, task_state: TaskState) -> None:
        members = task_state.rosters[-1].miners
        for author, messages in self._messages.items():
            common = min((self._counts[member][author] for member in members), default=0)
            self._move(author, max(self._held[author], common))
            for number in range(self._forgotten[author], common):
                del messages[number]
            self._forgotten[author] = max(self._forgotten[author], common)
