"""From bytes to text, when the encoding is unknown or isn't kept to."""

import codecs
import re

from clusterfx.errors import ClusterfxError, show
from clusterfx.notes import Kind, Notes

_BYTE_ORDER_MARKS = (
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

# "surrogateescape" turns a byte that isn't UTF-8 into the character at this offset from it.
_ESCAPE_OFFSET = 0xDC00
_ESCAPES_AS_CP1252 = {
    _ESCAPE_OFFSET + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(128, 256)
}
_NOT_IN_CP1252 = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")
_NON_ASCII_RUN = re.compile(rb"[\x80-\xff]+")
_NON_ASCII_WORD = re.compile(rb"[\w\x80-\xff]*[\x80-\xff][\w\x80-\xff]*")
_UNDECODED = "\ufffd"
_DECODED_NON_ASCII = re.compile(f"[^\x00-\x7f{_UNDECODED}]")
_END_PADDING = "\x00\x1a"

_BYTES_FOR_UTF16 = 4000
# Western text has single accented letters in plain words; other scripts come in longer runs.
_MEAN_WESTERN_RUN = 1.7
# Around the first byte that isn't UTF-8, where a word is looked for to show the user.
_BYTES_BEFORE = 20
_BYTES_AFTER = 30


def _lenient(raw: bytes) -> str:
    """As UTF-8, with each byte that isn't taken from Windows' Western code page."""
    return raw.decode("utf-8", "surrogateescape").translate(_ESCAPES_AS_CP1252)


def decode_file(raw: bytes, encoding: str | None, notes: Notes) -> str:
    encoding = encoding or _guess_encoding(raw, notes)
    try:
        text = raw.decode(encoding) if encoding else _lenient(raw)
    except UnicodeError as error:
        raise ClusterfxError(
            f"The file is not {encoding} text ({error}). Say what it is with encoding=."
        ) from None
    text = text.replace("\ufeff", "").rstrip(_END_PADDING)
    if "\x00" in text:
        raise ClusterfxError(
            "The file is not text, nor of a known format. Save it as CSV, or give encoding=."
        )
    return text


class Decoder:
    """For the strings of a binary file, one at a time. The first guess is noted."""

    def __init__(self, encoding: str | None, notes: Notes) -> None:
        self.encoding = encoding
        self._notes = notes
        self._has_guessed = False

    def __call__(self, raw: bytes, declared: str | None = None) -> str:
        encoding = self.encoding or declared or "utf-8"
        try:
            return raw.decode(encoding)
        except (UnicodeError, LookupError):
            text = _lenient(raw)
        self._note_first_guess(encoding, text)
        return text

    def _note_first_guess(self, encoding: str, text: str) -> None:
        if not self._has_guessed:
            self._has_guessed = True
            self._notes.add(
                Kind.DATA,
                f"Some of the file's text is not {encoding}, and was read as UTF-8 or cp1252, "
                f"which gives {show(text)}. If that looks wrong, give encoding=.",
            )


def _guess_encoding(raw: bytes, notes: Notes) -> str | None:
    """None if no one encoding fits, so that the text must be read leniently."""
    if wide := _wide_encoding(raw):
        return wide
    try:
        raw.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        first_stray = error.start
    code_page = None if _is_mostly_utf8(raw) else _guess_code_page(raw)
    _note_guessed_encoding(raw, code_page, first_stray, notes)
    if code_page == "cp1252" and _NOT_IN_CP1252.search(raw):
        return None
    return code_page


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, by a byte-order mark, or by the zeros in every other byte."""
    for mark, name in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return name
    head = raw[:_BYTES_FOR_UTF16]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return name
    return None


def _is_mostly_utf8(raw: bytes) -> bool:
    text = raw.decode("utf-8", "replace")
    return len(_DECODED_NON_ASCII.findall(text)) > 2 * text.count(_UNDECODED)


def _guess_code_page(raw: bytes) -> str:
    runs = _NON_ASCII_RUN.findall(raw)
    if sum(map(len, runs)) <= _MEAN_WESTERN_RUN * len(runs):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(raw, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _note_guessed_encoding(raw: bytes, code_page: str | None, place: int, notes: Notes) -> None:
    """Show how the word around the byte at `place` was read."""
    nearby = raw[max(place - _BYTES_BEFORE, 0) : place + _BYTES_AFTER]
    match = _NON_ASCII_WORD.search(nearby)
    word = match[0] if match else b""
    if code_page:
        reading = f"The file is not UTF-8, and was read as {code_page}"
        example = word.decode(code_page, "replace")
    else:
        reading = "The file is UTF-8 but for some stray bytes, which were read as cp1252"
        example = _lenient(word)
    line = raw.count(b"\n", 0, place) + 1
    notes.add(
        Kind.DATA,
        f"{reading}, which gives {show(example)} in line {line}. If that looks wrong, give "
        "encoding=.",
    )
