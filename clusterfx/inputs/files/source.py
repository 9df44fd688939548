"""A file's bytes and its format, whether it is on disk, in a pipe, compressed or archived."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError, suggest
from clusterfx.inputs.files.archives import choose_table, members_of, tables_among
from clusterfx.inputs.files.compression import gzip_size, xz_size
from clusterfx.numerics.arrays import how_many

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
_TABLE_SUFFIXES = (*_SUFFIXES, ".csv", ".tsv", ".tab", ".xls", ".xlsm", ".xlsb", ".ods")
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
# How to open each, and to learn its size beforehand.
_COMPRESSIONS: dict[bytes, tuple[Callable[[str], io.BufferedIOBase], Callable[[str], int]]] = {
    rb"\x1f\x8b": (gzip.GzipFile, gzip_size),
    rb"BZh[1-9]1AY": (bz2.BZ2File, os.path.getsize),  # which doesn't record it
    rb"\xfd7zXZ": (lzma.LZMAFile, xz_size),
}
_DAMAGE = (
    EOFError,
    gzip.BadGzipFile,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)
_HEAD_BYTES = 64
_BLOCK_BYTES = 1 << 24
_COUNTED_BYTES = 1 << 18  # which stay in the cache
_ADVICE = "Save the columns that you need in a smaller file, or as Parquet."


@dataclass(frozen=True)
class Source:
    """`path` is that of an ordinary, uncompressed file. `signed` if its own bytes tell its kind.

    `chosen_by_sheet` if `sheet=` was spent on picking it from an archive.
    """

    name: str
    path: str
    head: bytes
    kind: str
    signed: bool
    chosen_by_sheet: bool

    def read(self) -> bytes:
        size = os.path.getsize(self.path)
        limits.require_within(size, limits.FILE_BYTES, "The file's size", _ADVICE)
        return Path(self.path).read_bytes()

    def read_text(self) -> bytes:
        """A large file's lines and cells are counted first, as decoding it is slow."""
        size = os.path.getsize(self.path)
        # In UTF-16, other letters have these marks' bytes too.
        is_narrow = b"\0" not in self.head and not self.head.startswith((b"\xff", b"\xfe"))
        if is_narrow and size <= limits.FILE_BYTES:
            counts = (("lines", b"\n\r", limits.FILE_LINES), ("cells", b",;\t", limits.VALUES))
            for what, marks, limit in counts:
                if size > limit and _has_more_of_one(self.path, marks, limit):
                    raise ClusterfxError(
                        f"The file has more than the limit of {limit:,} {what}. {_ADVICE}"
                    )
        return self.read()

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
def opened(given: object, sheet: str | int | None) -> Iterator[Source]:
    path = _existing(given)
    name = path.name
    chosen_by_sheet = False
    with contextlib.ExitStack() as stack:
        with _unpacking(name):
            # A pipe can be read only once.
            plain_path = str(path) if path.is_file() else _copied(path.open("rb"), stack)
            plain_path = _decompressed(plain_path, stack)
            if (members := members_of(plain_path, stack)) is not None:
                tables = tables_among(members, _TABLE_SUFFIXES)
                chosen_by_sheet = len(tables) > 1 or sheet in [member.name for member in tables]
                member = choose_table(tables, sheet if chosen_by_sheet else None)
                _require_moderate_expansion(member.size)
                name = member.name
                plain_path = _decompressed(_copied(member.open(), stack), stack)
            head = _head(plain_path)
        if not head:
            raise ClusterfxError(f"The file {name!r} is empty.")
        signed_kind = _kind_by_signature(head)
        kind = signed_kind or _kind_by_suffix(Path(name), head)
        yield Source(name, plain_path, head, kind, signed_kind is not None, chosen_by_sheet)


@contextlib.contextmanager
def _unpacking(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ClusterfxError(
            f"{name!r} can't be read as a compressed file: {error}. It is damaged or cut short."
        ) from error
    except OSError as error:
        raise ClusterfxError(f"{name!r} can't be read: {error.strerror or error}.") from error


def _decompressed(path: str, stack: contextlib.ExitStack) -> str:
    """This path, or that of an expanded copy which `stack` will delete."""
    for signature, (open_compressed, declared_size) in _COMPRESSIONS.items():
        if re.match(signature, _head(path)):
            if declared_size(path) > limits.FILE_BYTES:
                raise ClusterfxError(
                    f"Unless it is cut short, the file expands to more than the limit of "
                    f"{limits.FILE_BYTES:,} bytes. {_ADVICE}"
                )
            path = _copied(open_compressed(path), stack)
    return path


def _has_more_of_one(path: str, marks: bytes, limit: int) -> bool:
    counts = np.zeros(len(marks), dtype=int)
    with open(path, "rb") as file:
        while counts.max() <= limit and (block := file.read(_COUNTED_BYTES)):
            codes = np.frombuffer(block, np.uint8)
            counts += [how_many(codes == mark) for mark in marks]
    return bool(counts.max() > limit)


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


def _copied(stream: IO[bytes] | io.BufferedIOBase, stack: contextlib.ExitStack) -> str:
    """A temporary file with the stream's bytes, which are counted as they come."""
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    handle, path = tempfile.mkstemp(dir=folder)
    with stream, open(handle, "wb") as copy:
        while block := stream.read(_BLOCK_BYTES):
            _require_moderate_expansion(copy.tell() + len(block))
            copy.write(block)
    return path


def _require_moderate_expansion(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise ClusterfxError(
            f"The file expands to more than the limit of {limits.FILE_BYTES:,} bytes. {_ADVICE}"
        )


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
