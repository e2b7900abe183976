from itertools import permutations, product
from random import Random

import pytest

from chain.task.history.schulze import rank_by_schulze, sort_causally
from tests.chain.task.scribe import span_of


def rank_naively(ballots):
    """The method as Schulze defines it, with winning votes, and ties to the first ballot."""
    left = list(ballots[0])
    votes = {(a, b): sum(it.index(a) < it.index(b) for it in ballots) for a, b in product(left, left)}
    paths = {(a, b): votes[a, b] if votes[a, b] > votes[b, a] else 0 for a, b in votes}
    for via, a, b in permutations(left, 3):
        paths[a, b] = max(paths[a, b], min(paths[a, via], paths[via, b]))
    ranked = []
    while left:
        ranked.append(next(a for a in left if all(paths[a, b] >= paths[b, a] for b in left)))
        left.remove(ranked[-1])
    return ranked


@pytest.mark.parametrize("voters", [2, 3, 4, 7])
def test_it_agrees_with_the_definition(voters):
    random = Random(voters)
    for _ in range(200):
        candidates, blur = [bytes([it]) for it in range(random.randint(1, 9))], random.choice([2, 4, 100])
        ballots = [sorted(candidates, key=lambda it: it[0] + blur * random.random()) for _ in range(voters)]
        assert rank_by_schulze(ballots) == rank_naively(ballots)


def test_only_what_is_on_every_ballot_is_ranked_and_only_once():
    assert rank_by_schulze([[b"a", b"b", b"c"], [b"c", b"a", b"c", b"x"], [b"c", b"b", b"a"]]) == [b"c", b"a"]
    assert rank_by_schulze([[b"a"], []]) == []


def test_a_message_waits_for_those_that_it_names(scribe):
    first, second = scribe.write_many(0, 2)
    applier, other = scribe.write(1, applied=(span_of(0, [first, second]),)), scribe.write(2)
    order = sort_causally([it.signed for it in (applier, other, second, first)])
    assert order == [it.signed.id for it in (other, first, second, applier)]
