"""A file's bytes and its format, whether it is on disk, in a pipe or compressed."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import tempfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from clusterfx import limits
from clusterfx.errors import ClusterfxError, suggest

_SUFFIXES = {
    ".rds": "R",
    ".rda": "R",
    ".rdata": "R",
    ".sav": "SPSS",
    ".zsav": "SPSS",
    ".parquet": "Parquet",
    ".pq": "Parquet",
    ".xlsx": "Excel",
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
}
# Patterns for a file's first bytes.
_SIGNATURES = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "Excel",
    rb"PAR1\x15": "Parquet",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": "Stata",
    rb"\$FL[23]": "SPSS",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"(RDX[23]\n)?X\n\x00\x00\x00[\x02\x03]|RDA[23]\r?\nA": "R",
}
_COMPRESSIONS: dict[bytes, Callable[[str], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.GzipFile,
    rb"BZh[1-9]1AY": bz2.BZ2File,
    rb"\xfd7zXZ": lzma.LZMAFile,
}
_HEAD_BYTES = 64
_BLOCK_BYTES = 1 << 24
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
        size = os.path.getsize(self.path)
        limits.require_within(size, limits.FILE_BYTES, "The file's size", _ADVICE)
        return Path(self.path).read_bytes()

    @contextlib.contextmanager
    def failures(self) -> Iterator[None]:
        """Each format's library fails in its own ways, and one of them by a panic."""
        try:
            yield
        except (ClusterfxError, MemoryError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:
            cause = str(error).rstrip(".") or type(error).__name__
            if self.signed:
                advice = "It may be cut short, or hold something that its reader doesn't know."
            else:
                advice = "Only its name says that it is one; if it is text, name it .csv."
            raise ClusterfxError(
                f"{self.name!r} can't be read as a file of {self.kind}: {cause}. {advice}"
            ) from error


@contextlib.contextmanager
def opened(given: object) -> Iterator[Source]:
    path = _existing(given)
    with contextlib.ExitStack() as stack:
        try:
            plain_path = _as_plain_file(path, stack)
            head = _head(plain_path)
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
        signed_kind = _kind_by_signature(head)
        kind = signed_kind or _kind_by_suffix(path, head)
        yield Source(path.name, plain_path, head, kind, signed=signed_kind is not None)


def _as_plain_file(path: Path, stack: contextlib.ExitStack) -> str:
    """The path of an ordinary, uncompressed file: this one, or a copy that `stack` will delete."""
    plain_path = str(path)
    if not path.is_file():  # a pipe can be read only once
        plain_path = _copied(path.open("rb"), stack)
    for signature, open_compressed in _COMPRESSIONS.items():
        if re.match(signature, _head(plain_path)):
            plain_path = _copied(open_compressed(plain_path), stack)
    return plain_path


def _kind_by_signature(head: bytes) -> str | None:
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    return None


def _kind_by_suffix(path: Path, head: bytes) -> str:
    kind = _SUFFIXES.get(path.suffix.lower(), "text")
    if kind == "Excel" and head.lstrip().startswith(b"<"):  # a web page under that name
        return "text"
    return kind


def _head(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(_HEAD_BYTES)


def _copied(stream: io.BufferedIOBase, stack: contextlib.ExitStack) -> str:
    """A temporary file with the stream's bytes, which are counted as they come."""
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    handle, path = tempfile.mkstemp(dir=folder)
    with stream, open(handle, "wb") as copy:
        while block := stream.read(_BLOCK_BYTES):
            if copy.tell() + len(block) > limits.FILE_BYTES:
                raise ClusterfxError(
                    f"The file expands to more than the limit of {limits.FILE_BYTES:,} bytes. "
                    f"{_ADVICE}"
                )
            copy.write(block)
    return path


def _existing(given: object) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise ClusterfxError(f"path must be a file's path, not a {type(given).__name__}.")
    path = Path(os.path.expanduser(given))
    if os.path.isdir(path):
        raise ClusterfxError(f"{str(given)!r} is a folder, not a data file.")
    if not os.path.exists(path):
        can_list = os.path.isdir(path.parent) and os.access(path.parent, os.R_OK)
        hint = suggest(path.name, os.listdir(path.parent)) if can_list else ""
        raise ClusterfxError(f"There is no file {str(given)[:200]!r}.{hint}")
    return path
