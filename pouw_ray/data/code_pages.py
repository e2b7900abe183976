"""Turn a data file's text into UTF-8 with plain line ends, whichever way it was saved."""

import re
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path

from pouw_ray.data.files import decode, find_marked_encoding
from pouw_ray.data.options import ReadingOptions

_WESTERN = "cp1252"
# What spreadsheets write around the world. The earlier one wins a tie.
_CODE_PAGES = (
    *(_WESTERN, "cp1250", "cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1254", "cp1253", "cp1255"),
    *("cp1256", "cp1257", "cp874", "mac_roman", "cp850", "euc_jp", "koi8_r", "cp866", "cp852"),
)
# The letters beyond ASCII of languages whose code pages the library confuses in a few words.
_ALPHABETS = (
    ("cp1254", "çğ\u0131öşüâîû"),
    ("cp1250", "ąćęłńóśźż"),
    ("cp1250", "áäčďéěíĺľňóôřšťúůýž"),
    (_WESTERN, "áæðéíóöúýþ"),
    ("cp1250", "ăâîşţ"),
    ("cp1250", "čćđšž"),
    ("cp1257", "āąčēėęģīįķļņšūųž"),
    ("cp1250", "áéíóöőúüű"),
    # Excel's "CSV (MS-DOS)" and "CSV (Macintosh)".
    *product(("cp850", "mac_roman"), ("äöüßé",)),
    *product(("cp850", "mac_roman"), ("åäöé", "æøåé", "àâçèéêëîïôùûœ", "áéíñóúü", "áàâãçéêíóôõú", "àèéìòù")),
    *product(("cp852",), ("ąćęłńóśźż", "áäčďéěíĺľňóôřšťúůýž", "áéíóöőúüű")),
)
_BYTES_JUDGED = 1 << 16
_CELLS_JUDGED = 500
_BEYOND_ASCII = re.compile(rb"[\x80-\xff]")
_CELL = re.compile(rb'[^,;\t"\r\n]+')
# What another code page looks like as Windows-1252: words with no plain letter, and letters that western
# Europe hardly uses, or not in that place.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f\xa0]{4}|(?<![A-Za-z\x80-\uffff])[^\0-\x7f\xa0]{2,3}(?![A-Za-z\x80-\uffff])"
    r"|[ðþýÐÞÝŸƒ]|ì[a-z]|[a-z][À-Þ][a-z]|[a-z][ŠŽŒ]|[A-Z][ŠŽŒ][a-z]"
    # Hungarian's double acute. Portuguese has this letter only before e, and Estonian has no acutes.
    r"|\A(?=.*õ(?!e)).*[áéíóú]"
)
_CONSONANT = "[b-df-hj-np-tv-xzçćčďłńňřśšşťźżž]"
_CROWDED_CONSONANT = re.compile(rf"(?<={_CONSONANT})(?![a-z]){_CONSONANT}(?={_CONSONANT})", re.IGNORECASE)
# In no code page does a word hold a sign, other than an apostrophe or a dash.
_SIGN_IN_A_WORD = re.compile(
    r"[^\W\d_][^\w\0-\x7f\xa0\xad\xb4\xb7\u2013\u2014\u2019\u2026\u3000-\uffff][a-z]|[a-z][¹³][a-z]|£[^\W\d]"
)
_PADDING = re.compile(rb'\0+(?=[,;|\t"\r\n]|\Z)')


@dataclass(frozen=True)
class DecodedText:
    """A file's text as UTF-8, in which every line ends with a line feed alone."""

    utf8: bytes
    # What the file was read as, if neither it nor the user said, and it is not UTF-8.
    code_page: str | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        if self.code_page is None:
            return ()
        name = re.sub("^cp(?=125)", "Windows-", self.code_page)
        return (f"the text is read as {name}; if its letters look wrong, give --encoding",)


def decode_text(content: bytes, path: Path, options: ReadingOptions) -> DecodedText:
    encoding = find_marked_encoding(content) or options.encoding
    guess = None if encoding else _guess_utf16(content) or _guess_code_page(content, options.code_page)
    if b"\0" in content and not (encoding or guess or "").lower().startswith("utf"):
        # Exports from fixed-width fields pad their cells.
        content = _PADDING.sub(b"", content)
    if encoding or guess or not content.isascii() or b"\0" in content:
        # Files that were joined end to end keep their byte-order marks.
        content = decode(content, path, encoding or guess, "--encoding").replace("\n\ufeff", "\n").encode()
    if b"\r" in content:
        # Python's csv module doubles the carriage return on Windows, unless it is told not to.
        doubled = b"\r\r\n" if b"\r\r\n" in content[:_BYTES_JUDGED] else b"\r\n"
        content = content.replace(doubled, b"\n")
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content
    # DOS ends a file with Ctrl-Z.
    return DecodedText(content.removesuffix(b"\x1a"), guess)


def _guess_utf16(content: bytes) -> str | None:
    """Without a byte-order mark, UTF-16 shows by the zero in every digit and delimiter."""
    start = content[:_BYTES_JUDGED]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if 4 * max(even, odd) <= len(start) or 10 * min(even, odd) > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _guess_code_page(content: bytes, expected: str | None) -> str | None:
    """None for UTF-8, even if damaged, and for what is no text at all. Decoding then refuses those."""
    if content.isascii() or _decodes(content, "utf-8"):
        return None
    if expected in _CODE_PAGES and _decodes(content, expected):
        return expected
    sample = _sample_cells(content)
    as_utf8 = sample.decode(errors="replace")
    if 2 * as_utf8.count("\ufffd") <= sum(not each.isascii() for each in as_utf8):
        return None
    texts = {name: sample.decode(name) for name in _CODE_PAGES if _decodes(sample, name)}
    likely = [name for name, text in texts.items() if not _SIGN_IN_A_WORD.search(text)]
    # A table has too few words for statistics to tell the Latin code pages apart, so the commonest leads.
    if _WESTERN in likely and not _NOT_WESTERN.search(texts[_WESTERN]) and _decodes(content, _WESTERN):
        return _WESTERN
    fitting = [
        name for name, letters in _ALPHABETS if name in likely and _is_written_in(texts[name], letters)
    ]
    # Where several fit, the wrong one tends to put a consonant in the place of a vowel.
    fitting.sort(key=lambda name: len(_CROWDED_CONSONANT.findall(texts[name])))
    ranked = [*fitting, *_rank(sample, [name for name in likely if name != _WESTERN]), _WESTERN]
    return next((name for name in ranked if _decodes(content, name)), None)


def _sample_cells(content: bytes) -> bytes:
    """The different cells that are not ASCII. Digits and delimiters would drown out their letters."""
    cells: dict[bytes, None] = {}
    position = 0
    for _ in range(_CELLS_JUDGED):
        if (found := _BEYOND_ASCII.search(content, position)) is None:
            break
        start = max(content.rfind(b"\n", position, found.start()) + 1, position)
        end = content.find(b"\n", found.start(), start + _BYTES_JUDGED)
        position = max(start + _BYTES_JUDGED, found.end()) if end < 0 else end
        cells |= dict.fromkeys(cell for cell in _CELL.findall(content, start, position) if not cell.isascii())
    return b" ".join(islice(cells, _CELLS_JUDGED))


def _is_written_in(text: str, alphabet: str) -> bool:
    others = [each for each in text.lower() if each.isalpha() and not each.isascii()]
    is_latin = 2 * len(others) < sum(map(str.isalpha, text))
    return is_latin and bool(others) and set(others) <= set(alphabet) and not _has_stray_capital(text)


def _has_stray_capital(text: str) -> bool:
    return any(
        each.isupper() and not each.isascii() and before.isalpha() and (before.islower() or after.islower())
        for before, each, after in zip(text, text[1:], text[2:] + " ", strict=False)
    )


def _rank(sample: bytes, names: list[str]) -> list[str]:
    from charset_normalizer import from_bytes

    # The library judges a language only from some dozens of letters.
    matches = from_bytes(b" ".join([sample] * (1 + 200 // len(sample))), cp_isolation=names) if names else ()
    scores = {
        name: (round(match.chaos, 1), -round(match.coherence, 1))
        for match in matches
        for name in match.could_be_from_charset
    }
    return sorted((name for name in names if name in scores), key=scores.__getitem__)


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
