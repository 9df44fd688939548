"""The table behind whatever was given as data: one in memory, or a file."""

import os

from clusterfx.inputs.data.table import Table
from clusterfx.inputs.files.settings import FileData, Settings


def open_table(data: object, what: str = "the data") -> Table:
    """`what` is its name in messages."""
    if isinstance(data, str | os.PathLike):
        from clusterfx.inputs.files.reading import read_file  # which is slow to import

        data = read_file(data, Settings())
    if isinstance(data, FileData):
        return Table(data.frame, what, data.problems)
    return Table(data, what, {})
