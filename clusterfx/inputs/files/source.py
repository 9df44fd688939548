"""A file's bytes and its format, whether it is on disk, in a pipe or compressed."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from clusterfx import limits
from clusterfx.errors import ClusterfxError, suggest

_SUFFIXES = {
    **dict.fromkeys([".rds", ".rda", ".rdata"], "R"),
    **dict.fromkeys([".sav", ".zsav"], "SPSS"),
    **dict.fromkeys([".parquet", ".pq"], "Parquet"),
    ".xlsx": "Excel",
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
}
_SIGNATURES = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "Excel",
    rb"PAR1\x15": "Parquet",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": "Stata",
    rb"\$FL[23]": "SPSS",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"(RDX[23]\n)?X\n\x00\x00\x00[\x02\x03]|RDA[23]\r?\nA": "R",
}
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
_ADVICE = "Save the columns that you need in a smaller file, or as Parquet."


@dataclass(frozen=True)
class Source:
    """`path` is that of an ordinary, uncompressed file. `signed` if its own bytes tell its kind."""

    name: str
    path: str
    head: bytes
    kind: str
    signed: bool

    def read(self) -> bytes:
        limits.require_within(
            os.path.getsize(self.path), limits.FILE_BYTES, "The file's size", _ADVICE
        )
        return Path(self.path).read_bytes()

    @contextlib.contextmanager
    def failures(self) -> Iterator[None]:
        """Each format's library fails in its own ways, and one of them by a panic."""
        try:
            yield
        except (ClusterfxError, MemoryError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:
            advice = "It may be cut short, or hold something that its reader doesn't know."
            if not self.signed:
                advice = "Only its name says that it is one; if it is text, name it .csv."
            raise ClusterfxError(
                f"{self.name!r} can't be read as a file of {self.kind}: "
                f"{str(error).rstrip('.') or type(error).__name__}. {advice}"
            ) from error


@contextlib.contextmanager
def opened(given: Any) -> Iterator[Source]:
    path = _existing(given)
    with contextlib.ExitStack() as stack:
        try:
            plain = str(path)
            if not path.is_file():  # a pipe can be read only once
                plain = _copied(open(path, "rb"), stack)  # noqa: SIM115
            for mark, module in _COMPRESSIONS.items():
                if re.match(mark, _head(plain)):
                    plain = _copied(module.open(plain), stack)
            head = _head(plain)
        except (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
            raise ClusterfxError(
                f"{path.name!r} can't be read as a compressed file: {error}. It is damaged or cut "
                "short."
            ) from error
        except OSError as error:
            raise ClusterfxError(
                f"{path.name!r} can't be read: {error.strerror or error}."
            ) from error
        if not head:
            raise ClusterfxError(f"The file {path.name!r} is empty.")
        kinds = [kind for mark, kind in _SIGNATURES.items() if re.match(mark, head)]
        kind = kinds[0] if kinds else _SUFFIXES.get(path.suffix.lower(), "text")
        if head.lstrip().startswith(b"<") and kind == "Excel":  # a web page under that name
            kind = "text"
        yield Source(path.name, plain, head, kind, bool(kinds))


def _head(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(64)


def _copied(stream: Any, stack: contextlib.ExitStack) -> str:
    """A temporary file with the stream's bytes, which are counted as they come."""
    handle, path = tempfile.mkstemp(dir=stack.enter_context(tempfile.TemporaryDirectory()))
    with stream, open(handle, "wb") as copy:
        while block := stream.read(1 << 24):
            if copy.tell() + len(block) > limits.FILE_BYTES:
                raise ClusterfxError(
                    f"The file expands to more than the limit of {limits.FILE_BYTES:,} bytes. "
                    f"{_ADVICE}"
                )
            copy.write(block)
    return path


def _existing(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise ClusterfxError(f"path must be a file's path, not a {type(given).__name__}.")
    path = Path(os.path.expanduser(given))
    if os.path.isdir(path):
        raise ClusterfxError(f"{str(given)!r} is a folder, not a data file.")
    if not os.path.exists(path):
        listed = os.path.isdir(path.parent) and os.access(path.parent, os.R_OK)
        hint = suggest(path.name, os.listdir(path.parent)) if listed else ""
        raise ClusterfxError(f"There is no file {str(given)[:200]!r}.{hint}")
    return path
