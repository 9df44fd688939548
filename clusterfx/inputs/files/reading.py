"""`read_data`: tell a file's format, and read it."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from clusterfx.errors import ClusterfxError, refuse_unused
from clusterfx.inputs.files import delimited, text, typed
from clusterfx.inputs.files.cells import convert
from clusterfx.inputs.files.grid import find_table
from clusterfx.inputs.files.parquet import read_parquet
from clusterfx.inputs.files.r_files import read_r
from clusterfx.inputs.files.settings import FileData, Settings
from clusterfx.inputs.files.source import Source, opened
from clusterfx.inputs.files.statistical import read_statistical
from clusterfx.inputs.files.workbooks import workbook_rows
from clusterfx.notes import Kind, Notes, warn

_KEYWORDS = {
    "text": ("header", "sep", "decimal", "text"),
    "Excel": ("sheet", "header", "decimal", "text"),
    "R": ("sheet",),
    "Parquet": (),
}
"""Beyond `encoding` and `na_values`, which every format takes."""


def read_data(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: str | float | Sequence[Any] | Mapping[str, Any] | None = None,
    text: str | Sequence[str] | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read a data file: CSV or TSV (gzipped too), Excel, Stata, SPSS, SAS, R or Parquet.

    The keywords are seldom needed. Where a file is ambiguous, the message says which to give.

    Parameters
    ----------
    path : str or path
    sheet : str or int, optional
        A workbook's sheet, or a data frame in an R file: its name, or its place from 0.
    header : int, optional
        The line of the file that has the columns' names, counted from 1.
    sep : str, optional
        The character between values.
    decimal : {".", ","}, optional
        The decimal mark. The other one then separates thousands.
    encoding : str, optional
        Such as ``"cp1250"``.
    na_values : str, number, list or dict, optional
        More values that mean missing, such as ``-99``. Numbers match by value, and text also
        matches a value label. A dict gives them by column.
    text : str or list of str, optional
        Columns to keep as text, in which only an empty cell is missing.
    labels : bool
        Whether Stata's and SPSS's value labels replace their codes. 0/1 columns keep the codes.
        Either way they are kept in ``attrs["value_labels"]``, and a formula knows both.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import clusterfx as cfx
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "costs.csv")
    ...     _ = path.write_text("Costs in 2024\\n\\nid;cost\\n007;1.234,5\\n7;NA\\n")
    ...     cfx.read_data(path)
        id    cost
    0  007  1234.5
    1    7     NaN
    """
    keywords = {name: value for name, value in locals().items() if name != "path"}
    found = read_file(path, Settings(**keywords))
    if found.problems:
        raise ClusterfxError(next(iter(found.problems.values())))
    return found.frame


def read_file(given: Any, settings: Settings) -> FileData:
    notes = Notes()
    try:
        with opened(given) as source:
            takes = ("encoding", "na_values", *_KEYWORDS.get(source.kind, ("labels",)))
            refuse_unused(
                f"to {source.kind} files", **{k: k not in takes for k in settings.given()}
            )
            return _read(source, settings, notes)
    except MemoryError:
        raise ClusterfxError(
            "There is not enough memory for this file. Save fewer columns."
        ) from None
    finally:  # they may explain an error
        warn(notes)


def _read(source: Source, settings: Settings, notes: Notes) -> FileData:
    if source.kind == "text":
        decoded = text.decode_file(source.read(), settings.encoding, notes)
        rows, sep = delimited.split_rows(decoded, settings.sep, notes)
        return convert(find_table(rows, settings.header, notes), settings, sep, notes)
    if source.kind == "Excel":
        if settings.encoding:
            notes.add(
                Kind.DATA, "A workbook records its own encoding, so encoding= changes nothing."
            )
        with source.failures():
            rows = workbook_rows(source.read(), settings.sheet)
        return convert(find_table(rows, settings.header, notes), settings, None, notes)
    with source.failures():
        if source.kind == "R":
            table = read_r(source.read(), source.name, settings.sheet, settings.encoding, notes)
        elif source.kind == "Parquet":
            table = read_parquet(source.path, settings.encoding, notes)
        else:
            table = read_statistical(
                source.path, source.head, source.kind, settings.encoding, notes
            )
        return FileData(
            typed.finish(table, settings, replace_codes=settings.labels and source.kind != "R")
        )
