"""The table behind whatever was given as data: one in memory, or a file."""

import os

from clusterfx.inputs.data.table import Table
from clusterfx.inputs.files.settings import FileData, Settings
from clusterfx.notes import Kind, Notes


def open_table(data: object, what: str = "the data") -> Table:
    """`what` is its name in messages."""
    if isinstance(data, str | os.PathLike):
        from clusterfx.inputs.files.reading import read_file  # which is slow to import

        data = read_file(data, Settings())
    if not isinstance(data, FileData):
        return Table(data, what, {})
    table = Table(data.frame, what, data.problems)
    _note_remarks(data, table.notes)
    return table


def _note_remarks(data: FileData, notes: Notes) -> None:
    """The reader has warned of them already."""
    for text in data.remarks:
        notes.add(Kind.DATA, text)
