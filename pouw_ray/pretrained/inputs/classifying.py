"""Token rows for texts, or pairs of them, that have a class or a number as their target."""

from collections.abc import Sequence
from typing import Any

from pouw_ray.data.raw import Texts
from pouw_ray.pretrained.inputs.tokens import Encoded, TokenRow, Width, pad_rows

_LONGEST_DEFAULT = 256
_BATCH_TEXTS = 1024


def encode_texts(data: Texts, tokenizer: Any, width: Width, has_types: bool) -> Encoded:
    rows = _tokenize(tokenizer, data.texts, has_types)
    lengths = [len(row.ids) for row in rows]
    chosen = width.choose(lengths, _LONGEST_DEFAULT)
    # The tokenizer does the cutting, since it keeps the closing token and shortens the longer of a pair.
    long = [at for at, length in enumerate(lengths) if length > chosen]
    cut = _tokenize(tokenizer, [data.texts[at] for at in long], has_types, truncation=True, max_length=chosen)
    for at, row in zip(long, cut, strict=True):
        rows[at] = row
    features = pad_rows(rows, chosen, tokenizer.pad_token_id, data.source)
    return Encoded(features, data.show, width.note_cuts(lengths, chosen, "texts"))


def _tokenize(
    tokenizer: Any, texts: Sequence[tuple[str, ...]], has_types: bool, **cut: Any
) -> list[TokenRow]:
    rows: list[TokenRow] = []
    for start in range(0, len(texts), _BATCH_TEXTS):
        columns = map(list, zip(*texts[start : start + _BATCH_TEXTS], strict=True))
        batch = tokenizer(*columns, return_token_type_ids=has_types, verbose=False, **cut)
        ids = batch["input_ids"]
        rows += map(TokenRow, ids, batch["token_type_ids"] if has_types else [None] * len(ids))
    return rows
