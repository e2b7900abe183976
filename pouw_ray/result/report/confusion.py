"""Which classes a model takes for which."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

_MAX_CLASSES = 12
_MAX_MISTAKES = 8
_HEATS = 5


@dataclass(frozen=True)
class Cell:
    """One cell of the confusion matrix: the test rows of one class that were predicted as one class."""

    rows: int
    # How strongly it is shaded: from 0, for no rows, to 5, for all of its class.
    heat: int
    # Whether the prediction is right.
    is_hit: bool


@dataclass(frozen=True)
class Mistake:
    """One way in which the model errs: how many test rows of one class it took for another."""

    actual: str
    predicted: str
    rows: int
    # Of the rows of the actual class.
    share: float


@dataclass(frozen=True)
class Confusion:
    """A classifier's confusion matrix on the test rows, with its commonest mistakes."""

    labels: list[str]
    # By actual class, then by predicted class.
    cells: list[list[Cell]]
    # So many classes share a last row and column. The cell where those meet counts only mistakes.
    pooled: int
    mistakes: list[Mistake]
    rows: int
    wrong_rows: int


def count_confusion(labels: Sequence[str], targets: Sequence[int], guesses: Sequence[int]) -> Confusion:
    """Count the matrix. Of many classes, those in most mistakes are shown, and the rest are pooled."""
    pairs, sizes = Counter(zip(targets, guesses, strict=True)), Counter(targets)
    wrong = Counter({pair: rows for pair, rows in pairs.items() if pair[0] != pair[1]})
    shown = _pick_classes(len(labels), wrong)
    places, rest = {number: place for place, number in enumerate(shown)}, len(shown)
    pooled = len(labels) - len(shown)
    counts = [[0] * (rest + bool(pooled)) for _ in range(rest + bool(pooled))]
    for (target, guess), rows in pairs.items():
        if target != guess or target in places:
            counts[places.get(target, rest)][places.get(guess, rest)] += rows
    totals = [*(sizes[number] for number in shown), sum(sizes[it] for it in sizes if it not in places)]
    cells = [
        [
            Cell(rows, _find_heat(rows, totals[down]), down == across < rest)
            for across, rows in enumerate(line)
        ]
        for down, line in enumerate(counts)
    ]
    mistakes = [
        Mistake(labels[target], labels[guess], rows, rows / sizes[target])
        for (target, guess), rows in sorted(wrong.items(), key=lambda it: (-it[1], it[0]))[:_MAX_MISTAKES]
    ]
    names = [labels[number] for number in shown] + [f"{pooled:,} others"] * bool(pooled)
    return Confusion(names, cells, pooled, mistakes, len(targets), wrong.total())


def _pick_classes(count: int, wrong: Counter[tuple[int, int]]) -> list[int]:
    if count <= _MAX_CLASSES:
        return list(range(count))
    blame = Counter[int]()
    for pair, rows in wrong.items():
        blame.update(dict.fromkeys(pair, rows))
    return sorted(sorted(range(count), key=lambda number: -blame[number])[: _MAX_CLASSES - 1])


def _find_heat(rows: int, total: int) -> int:
    """A cell's shade. It goes by the square root of the share, so that a few mistakes show."""
    return math.ceil(_HEATS * math.sqrt(rows / total)) if rows else 0
