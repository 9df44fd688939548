"""From bytes to text, when the encoding is unknown or isn't kept to."""

import codecs
import re

from clusterfx.errors import ClusterfxError, show
from clusterfx.notes import Kind, Notes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "cp932",
    "cp949",
    "cp950",
    "gb18030",
]
_STRAYS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def _lenient(raw: bytes) -> str:
    """As UTF-8, with each byte that isn't taken from Windows' Western code page."""
    return raw.decode("utf-8", "surrogateescape").translate(_STRAYS)


def decode_file(raw: bytes, encoding: str | None, notes: Notes) -> str:
    encoding = encoding or _encoding(raw, notes)
    try:
        text = raw.decode(encoding) if encoding else _lenient(raw)
    except UnicodeError as error:
        raise ClusterfxError(
            f"The file is not {encoding} text ({error}). Say what it is with encoding=."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ClusterfxError(
            "The file is not text, nor of a known format. Save it as CSV, or give encoding=."
        )
    return text


class Decoder:
    """For the strings of a binary file, one at a time. The first guess is noted."""

    def __init__(self, encoding: str | None, notes: Notes) -> None:
        self.encoding, self.notes, self._guessed = encoding, notes, False

    def __call__(self, raw: bytes, declared: str | None = None) -> str:
        encoding = self.encoding or declared or "utf-8"
        try:
            return raw.decode(encoding)
        except (UnicodeError, LookupError):
            text = _lenient(raw)
        if not self._guessed:
            self._guessed = True
            self.notes.add(
                Kind.DATA,
                f"Some of the file's text is not {encoding}, and was read as UTF-8 or cp1252, "
                f"which gives {show(text)}. If that looks wrong, give encoding=.",
            )
        return text


def _encoding(raw: bytes, notes: Notes) -> str | None:
    """None for UTF-8 with some stray bytes."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    head = raw[:4000]
    for name, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > len(high) / 2:
            return name
    try:
        raw.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        place, lenient = error.start, raw.decode("utf-8", "replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
        guess, found = None, "The file is UTF-8 but for some stray bytes, which were read as cp1252"
    else:
        guess = _code_page(raw)
        found = f"The file is not UTF-8, and was read as {guess}"
    word = re.search(
        rb"[\w\x80-\xff]*[\x80-\xff][\w\x80-\xff]*", raw[max(place - 20, 0) : place + 30]
    )
    sample = word[0] if word else b""
    sample_text = sample.decode(guess, "replace") if guess else _lenient(sample)
    notes.add(
        Kind.DATA,
        f"{found}, which gives {show(sample_text)} in line {raw.count(10, 0, place) + 1}. If that "
        "looks wrong, give encoding=.",
    )
    return guess if guess != "cp1252" or not re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw) else None


def _code_page(raw: bytes) -> str:
    # Western text has single accented letters in plain words; other scripts come in runs.
    runs = re.findall(rb"[\x80-\xff]+", raw)
    if sum(map(len, runs)) <= 1.7 * len(runs):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(raw, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
