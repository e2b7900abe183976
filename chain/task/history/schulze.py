"""The order of a slot's messages, by a Schulze vote on the order in which each supervisor received them.

The paper's "Training" asks for such a vote, so that the order is not the leader's to choose.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from chain.task.history.messages import SignedIteration, list_causes


def rank_by_schulze(ballots: Sequence[Sequence[bytes]]) -> list[bytes]:
    """Rank the messages that are on every ballot.

    A link from one message to another is as strong as the number of ballots that put it first, if those are a
    majority. Ballot 0 breaks ties.
    """
    common = set(ballots[0]).intersection(*ballots[1:])
    rankings = [
        [candidate for candidate in dict.fromkeys(ballot) if candidate in common] for ballot in ballots
    ]
    if all(ranking == rankings[0] for ranking in rankings):
        return rankings[0]
    numbers = {candidate: number for number, candidate in enumerate(rankings[0])}
    orders = np.array([[numbers[candidate] for candidate in ranking] for ranking in rankings])
    # Where every ballot has ranked the same set so far, what lies before and after can be ranked apart.
    is_cut = (np.maximum.accumulate(orders, axis=1) == np.arange(len(numbers))).all(axis=0)
    ends = [int(end) + 1 for end in np.flatnonzero(is_cut)]
    ranked: list[int] = []
    for start, end in zip([0, *ends], ends, strict=False):
        block = _rank_block(orders[:, start:end] - start) if end - start > 1 else [0]
        ranked += [start + number for number in block]
    return [rankings[0][number] for number in ranked]


def _rank_block(orders: NDArray[np.int64]) -> list[int]:
    places = np.argsort(orders, axis=1)
    votes = (places[:, :, None] < places[:, None, :]).sum(axis=0, dtype=np.uint8)
    strength = np.where(votes > votes.T, votes, np.uint8(0))
    ranked = _sort_by_defeats(strength > 0)
    if len(ranked) == len(strength):
        # Without a cycle no path leads back, so the strongest paths would give this same order.
        return ranked
    for via in range(len(strength)):
        np.maximum(strength, np.minimum(strength[:, via, None], strength[via]), out=strength)
    return _sort_by_defeats(strength > strength.T)


def _sort_by_defeats(beats: NDArray[np.bool_]) -> list[int]:
    """Rank by taking the lowest undefeated candidate again and again. A cycle ends the list early."""
    defeats, ranked = beats.sum(axis=0), []
    for _ in range(len(beats)):
        winner = int(defeats.argmin())
        if defeats[winner]:
            break
        ranked.append(winner)
        defeats -= beats[winner]
        defeats[winner] = 2 * len(beats)
    return ranked


def sort_causally(messages: Sequence[SignedIteration]) -> list[bytes]:
    """Keep the given order, except that each message comes after those that it names.

    Honest ballots are in such an order already, but a false one may sway the vote.
    """
    unplaced = {message.id for message in messages}
    waiting: dict[bytes, list[SignedIteration]] = {}
    order, stack = [], list(reversed(messages))
    while stack:
        message = stack.pop()
        cause = next((cause for cause in list_causes(message) if cause in unplaced), None)
        if cause is not None:
            waiting.setdefault(cause, []).append(message)
            continue
        order.append(message.id)
        unplaced.discard(message.id)
        stack += reversed(waiting.pop(message.id, []))
    return order
