"""The one table in a ZIP or tar archive."""

import contextlib
import tarfile
import zipfile
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import IO, cast

from clusterfx.errors import ClusterfxError
from clusterfx.inputs.files.readers import choose

_WORKBOOK_PARTS = ("xl/", "content.xml")  # a workbook is a ZIP archive too
_TAR_MARK = (257, b"ustar")  # its place, and its bytes
_ENCRYPTED = 1  # among a ZIP member's flags
_DOCUMENTS = ("readme", "license", "licence")


@dataclass(frozen=True)
class Member:
    """A file in an archive. Its name is never used as a path."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]


def members_of(path: str, stack: contextlib.ExitStack) -> list[Member] | None:
    """None if the file is no archive. They can be opened until the `stack` closes."""
    place, mark = _TAR_MARK
    with open(path, "rb") as file:
        head = file.read(place + len(mark))
    if head[place:] == mark and b"\0" in head:
        tar = stack.enter_context(tarfile.TarFile(path))
        files = (own for own in tar if own.isfile())
        return [Member(own.name, own.size, partial(_open_in_tar, tar, own)) for own in files]
    if not head.startswith(b"PK"):
        return None
    if not zipfile.is_zipfile(path):
        if path.lower().endswith(".zip"):
            raise zipfile.BadZipFile("it has no list of contents")
        return None
    archive = stack.enter_context(zipfile.ZipFile(path))
    if any(name.startswith(_WORKBOOK_PARTS) for name in archive.namelist()):
        return None
    return [
        Member(own.filename, own.file_size, partial(_open_in_zip, archive, own))
        for own in archive.infolist()
        if not own.is_dir()
    ]


def _open_in_tar(archive: tarfile.TarFile, member: tarfile.TarInfo) -> IO[bytes]:
    return cast(IO[bytes], archive.extractfile(member))


def _open_in_zip(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    if member.flag_bits & _ENCRYPTED:
        raise ClusterfxError(f"{member.filename!r} has a password. Unpack the archive first.")
    try:
        return archive.open(member)
    except NotImplementedError:
        raise ClusterfxError(
            f"{member.filename!r} is compressed in a way that Python can't undo. Unpack the "
            "archive first."
        ) from None


def tables_among(members: list[Member], suffixes: Collection[str]) -> list[Member]:
    """Those that are named as tables are; or failing that, all that are neither hidden nor docs."""
    visible = [member for member in members if not _is_hidden_or_document(member.name)]
    named = [
        member
        for member in visible
        if any(suffix.lower() in suffixes for suffix in PurePosixPath(member.name).suffixes)
    ]
    return named or visible


def choose_table(tables: list[Member], sheet: str | int | None) -> Member:
    return choose({member.name: member for member in tables}, sheet, "tables")


def _is_hidden_or_document(name: str) -> bool:
    path = PurePosixPath(name)
    is_hidden = path.name.startswith((".", "~$")) or "__MACOSX" in path.parts
    return is_hidden or path.stem.lower() in _DOCUMENTS
