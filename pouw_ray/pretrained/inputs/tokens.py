"""Rows of tokens: their width, and their padding."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.limits import check_size
from pouw_ray.errors import InputError

SHORTEST_DEFAULT = 16
_SHORTEST_ALLOWED = 4
_SHARE_KEPT_WHOLE = 0.995
_BATCH_TEXTS = 1024


class TokenRow(NamedTuple):
    """One row's tokens, before padding."""

    ids: Sequence[int]
    # Channel 2: the tokens' types, or for a language model 1 at each token that is to be predicted.
    marks: Sequence[int] | None = None


@dataclass(frozen=True, eq=False)
class Encoded:
    """Raw data as a model's input, with a way to show each row to a person."""

    features: NDArray[Any]
    samples: Callable[[int], str]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Width:
    """What bounds the number of tokens in a row: the user's wish, if there is one, and the model's limit."""

    wish: int | None
    limit: int

    def __post_init__(self) -> None:
        if self.wish is not None and not _SHORTEST_ALLOWED <= self.wish <= self.limit:
            raise InputError(
                f"--max-length is {self.wish}; this model takes {_SHORTEST_ALLOWED} to {self.limit:,} tokens"
            )

    def choose(self, lengths: Sequence[int], bound: int) -> int:
        """The wish, or else room for the longest row, unless that is an outlier or above `bound`.

        Time limits and the price follow from the width, so one long row must not set it for all.
        """
        if self.wish is not None:
            return self.wish
        usual = int(np.quantile(lengths, _SHARE_KEPT_WHOLE, method="lower"))
        longest = max(length for length in lengths if length <= max(1.25 * usual, usual + SHORTEST_DEFAULT))
        return min(max(-(-longest // 8) * 8, SHORTEST_DEFAULT), bound, self.limit)

    def note_cuts(self, lengths: Sequence[int], width: int, noun: str) -> tuple[str, ...]:
        count = sum(length > width for length in lengths)
        cure = "the most that the model takes" if width == self.limit else "see --max-length"
        verb = "was" if count == 1 else "were"
        note = f"{count:,} of {len(lengths):,} {noun} {verb} cut to {width:,} tokens ({cure})"
        return (f"{note}; the longest has {max(lengths):,}",) if count else ()


def tokenize(tokenizer: Any, texts: Sequence[str], *, add_special_tokens: bool) -> list[list[int]]:
    """In batches, since the tokenizer's own record of a text is many times the size of its ids."""
    ids: list[list[int]] = []
    for start in range(0, len(texts), _BATCH_TEXTS):
        batch = list(texts[start : start + _BATCH_TEXTS])
        ids += tokenizer(batch, add_special_tokens=add_special_tokens, verbose=False)["input_ids"]
    return ids


def pad_rows(rows: Sequence[TokenRow], width: int, pad_id: int, source: str) -> NDArray[np.int32]:
    """[rows, channels, width]: the ids, the attention mask, and the marks if there are any."""
    channels = 2 if rows[0].marks is None else 3
    check_size(f"{source}, as tokens,", len(rows), channels * width)
    features = np.zeros((len(rows), channels, width), np.int32)
    features[:, 0] = pad_id
    for padded, (ids, marks) in zip(features, rows, strict=True):
        padded[0, : len(ids)] = ids
        # An empty text may have no tokens at all, and attention needs one.
        padded[1, : max(len(ids), 1)] = 1
        if marks is not None:
            padded[2, : len(ids)] = marks
    return features
