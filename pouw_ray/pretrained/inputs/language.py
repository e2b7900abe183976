"""Token rows for a language model. Channel 2 marks the tokens that it learns to predict."""

import re
from collections.abc import Sequence
from typing import Any

from pouw_ray.data.cells import count_of
from pouw_ray.data.raw import Chats, Completions, Prose, RawData, Texts, Turn
from pouw_ray.errors import InputError
from pouw_ray.pretrained.inputs.chat import ChatWriter, count_shared, list_opening_ids
from pouw_ray.pretrained.inputs.tokens import SHORTEST_DEFAULT, Encoded, TokenRow, Width, pad_rows, tokenize

_BLOCK_TOKENS = 128
# With fewer, the test and validation parts would be a block or two each.
_BLOCKS_WANTED = 100
_FEWEST_BLOCKS = 10
_LONGEST_DEFAULT = 512
# A long text is tokenised in pieces, each of which ends with a line.
_PIECE = re.compile(r".{1,20000}[^\n]*\n*", re.DOTALL)


def encode_for_training(data: RawData, tokenizer: Any, width: Width, template: str | None) -> Encoded:
    if isinstance(data, Prose):
        return _encode_prose(data, tokenizer, width)
    if tokenizer.eos_token_id is None:
        raise InputError(
            "the model's tokenizer has no end-of-text token; choose another model, or give plain text"
        )
    if isinstance(data, Completions):
        return _encode_completions(data, tokenizer, width)
    if isinstance(data, Chats):
        rows = list(map(ChatWriter(tokenizer, template).mark_answers, data.chats, data.places))
        return _fit_answers(data, rows, tokenizer, width, "chats")
    assert isinstance(data, Texts)
    return _encode_documents(data, tokenizer, width)


def encode_prompts(data: RawData, tokenizer: Any, width: int, is_chat: bool, template: str | None) -> Encoded:
    """Prompts to be continued. One that is too long keeps its end, which is what the model goes on from."""
    writer = ChatWriter(tokenizer, template)
    if isinstance(data, Chats):
        prompts = list(map(writer.ask, data.chats, data.places))
    elif isinstance(data, Texts) and is_chat:
        prompts = [writer.ask([Turn("user", text)], data.source) for (text,) in data.texts]
    else:
        assert isinstance(data, Texts)
        prompts = _open_texts(tokenizer, [text for (text,) in data.texts])
    start = tokenizer.pad_token_id if tokenizer.bos_token_id is None else tokenizer.bos_token_id
    rows = [TokenRow(kept, [0] * len(kept)) for kept in (ids[-width:] or [start] for ids in prompts)]
    count = sum(len(ids) > width for ids in prompts)
    notes = (f"kept only the last {width:,} tokens of {count_of(count, 'prompt')}",) if count else ()
    return Encoded(pad_rows(rows, width, tokenizer.pad_token_id, data.source), data.show, notes)


def _encode_prose(data: Prose, tokenizer: Any, width: Width) -> Encoded:
    pieces = tokenize(tokenizer, _PIECE.findall(data.text), add_special_tokens=False)
    ids = [token for piece in pieces for token in piece]
    size = width.wish or min(_BLOCK_TOKENS, width.limit)
    while width.wish is None and len(ids) < _BLOCKS_WANTED * size and size // 2 >= SHORTEST_DEFAULT:
        size //= 2
    rows = _cut_blocks(ids, size, list_opening_ids(tokenizer))
    if len(rows) < _FEWEST_BLOCKS:
        cure = "give more text" + (", or a smaller --max-length" if width.wish else "")
        raise InputError(
            f"{data.source} has {count_of(len(ids), 'token')}, "
            f"too few for {_FEWEST_BLOCKS} blocks of {size}; {cure}"
        )
    note = f"cut {len(ids):,} tokens into {len(rows):,} blocks of {size:,} (see --max-length)"
    return _gather_blocks(rows, size, tokenizer, data.source, (note,))


def _encode_documents(data: Texts, tokenizer: Any, width: Width) -> Encoded:
    """Each text is a row, closed by the end-of-text token. A long one goes on in further rows."""
    opening = list_opening_ids(tokenizer)
    texts = tokenize(tokenizer, [text for (text,) in data.texts], add_special_tokens=False)
    lengths = [len(opening) + len(ids) + 1 for ids in texts]
    size = width.choose(lengths, _BLOCK_TOKENS)
    rows = [row for ids in texts for row in _cut_blocks([*ids, tokenizer.eos_token_id], size, opening)]
    count = sum(length > size for length in lengths)
    note = f"split {count:,} of {len(texts):,} texts into blocks of {size:,} tokens (see --max-length)"
    return _gather_blocks(rows, size, tokenizer, data.source, (note,) if count else ())


def _cut_blocks(ids: list[int], size: int, opening: list[int]) -> list[TokenRow]:
    """Nothing comes before a block's first token, so that one is not predicted."""
    step = size - len(opening)
    blocks = (opening + ids[start : start + step] for start in range(0, len(ids), step))
    return [TokenRow(block, [0] + [1] * (len(block) - 1)) for block in blocks if len(block) > 1]


def _gather_blocks(
    rows: list[TokenRow], size: int, tokenizer: Any, source: str, notes: tuple[str, ...]
) -> Encoded:
    if not rows:
        raise InputError(f"{source} has no text that the model's tokenizer knows; choose another model")
    features = pad_rows(rows, size, tokenizer.pad_token_id, source)

    def show(row: int) -> str:
        ids, mask, _ = features[row]
        return str(tokenizer.decode(ids[mask == 1].tolist(), skip_special_tokens=True))

    return Encoded(features, show, notes)


def _encode_completions(data: Completions, tokenizer: Any, width: Width) -> Encoded:
    """A prompt keeps the tokens that it has alone, since those are what the trained model will be given."""
    pairs = list(zip(data.prompts, data.answers, strict=True))
    # The space belongs to the answer, so that the model supplies it when it is given the bare prompt.
    answers = [b if a[-1].isspace() or b[0].isspace() else f" {b}" for a, b in pairs]
    wholes = _open_texts(tokenizer, [a + b for a, b in zip(data.prompts, answers, strict=True)])
    rows = []
    for prompt, whole, answer in zip(_open_texts(tokenizer, data.prompts), wholes, answers, strict=True):
        is_merged = count_shared(prompt, whole) < len(prompt)
        rest = (
            tokenize(tokenizer, [answer], add_special_tokens=False)[0] if is_merged else whole[len(prompt) :]
        )
        rest += [] if rest[-1:] == [tokenizer.eos_token_id] else [tokenizer.eos_token_id]
        rows.append(TokenRow(prompt + rest, [0] * len(prompt) + [1] * len(rest)))
    spaced = sum(new != old for new, old in zip(answers, data.answers, strict=True))
    notes = (f"put a space between prompt and answer in {count_of(spaced, 'row')}",) if spaced else ()
    return _fit_answers(data, rows, tokenizer, width, "prompts with their answers", notes)


def _fit_answers(
    data: RawData, rows: list[TokenRow], tokenizer: Any, width: Width, noun: str, notes: tuple[str, ...] = ()
) -> Encoded:
    lengths = [len(row.ids) for row in rows]
    size = width.choose(lengths, _LONGEST_DEFAULT)
    cut = [TokenRow(ids[:size], [0, *(marks or ())[1:size]]) for ids, marks in rows]
    kept = [at for at, row in enumerate(cut) if any(row.marks or ())]
    if not kept:
        cure = "shorten the prompts" if size == width.limit else "raise --max-length"
        raise InputError(f"{data.source}: no answer begins within the first {size:,} tokens; {cure}")
    notes += width.note_cuts([lengths[at] for at in kept], size, noun)
    if lost := len(rows) - len(kept):
        notes += (f"left out {count_of(lost, 'row')} whose answer begins after the first {size:,} tokens",)
    features = pad_rows([cut[at] for at in kept], size, tokenizer.pad_token_id, data.source)
    return Encoded(features, lambda row: data.show(kept[row]), notes)


def _open_texts(tokenizer: Any, texts: Sequence[str]) -> list[list[int]]:
    """With the token that opens a text, if the model has one, but with none that closes it."""
    opening = list_opening_ids(tokenizer)
    return [opening + ids for ids in tokenize(tokenizer, texts, add_special_tokens=False)]
