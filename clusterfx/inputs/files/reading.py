"""`read_data`: tell a file's format, and read it."""

import os
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, refuse_unused
from clusterfx.inputs.data.summary_rows import certain_summaries
from clusterfx.inputs.files.cells import convert
from clusterfx.inputs.files.delimited import split_rows
from clusterfx.inputs.files.grid import Grid, find_table
from clusterfx.inputs.files.parquet import read_parquet
from clusterfx.inputs.files.r_files import read_r
from clusterfx.inputs.files.readers import Typed
from clusterfx.inputs.files.settings import FileData, Settings
from clusterfx.inputs.files.source import Source, opened
from clusterfx.inputs.files.statistical import read_statistical
from clusterfx.inputs.files.text import decode_file
from clusterfx.inputs.files.typed import finish
from clusterfx.inputs.files.workbooks import workbook_rows
from clusterfx.notes import Kind, Notes, warn
from clusterfx.numerics.arrays import BoolArray

# The keywords that apply to every format, and those that apply to each.
_COMMON_KEYWORDS = ("encoding", "na_values")
_KEYWORDS = {
    "text": ("header", "sep", "decimal", "text"),
    "Excel": ("sheet", "header", "decimal", "text"),
    "R": ("sheet", "labels"),
    "Parquet": (),
    "Stata": ("labels",),
    "SPSS": ("labels",),
    "SAS": ("labels",),
    "SAS transport": ("labels",),
}


def read_data(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: str | float | Sequence[object] | Mapping[str, object] | None = None,
    text: str | Sequence[str] | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read a data file: CSV or TSV, Excel, Stata, SPSS, SAS, R or Parquet, zipped or not.

    The keywords are seldom needed. Where a file is ambiguous, the message says which to give.

    Parameters
    ----------
    path : str or path
    sheet : str or int, optional
        A workbook's sheet, a data frame in an R file, or one of an archive's tables: its name, or
        its place from 0.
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
        Whether value labels replace their codes. 0/1 columns keep the codes.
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
    settings = Settings(
        sheet=sheet,
        header=header,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        na_values=na_values,
        text=text,
        labels=labels,
    )
    data = read_file(path, settings)
    if data.problems:
        first_problem = next(iter(data.problems.values()))
        raise ClusterfxError(first_problem)
    return data.frame


def read_file(given: object, settings: Settings) -> FileData:
    """As `read_data`, except that a column which can't be read is no error yet."""
    notes = Notes()
    try:
        with opened(given, settings.sheet) as source:
            if source.chosen_by_sheet:
                settings = replace(settings, sheet=None)
            _refuse_other_keywords(source.kind, settings)
            try:
                return _read(source, settings, notes)
            except ClusterfxError as error:
                if not source.chosen_by_sheet or "with sheet=" not in str(error):
                    raise
                raise ClusterfxError(f"Unpack {source.name!r} first. {error}") from None
    except MemoryError:
        raise ClusterfxError(
            "There is not enough memory for this file. Save fewer columns."
        ) from None
    finally:  # they may explain an error
        warn(notes)


def _refuse_other_keywords(kind: str, settings: Settings) -> None:
    accepted = _COMMON_KEYWORDS + _KEYWORDS[kind]
    others = {keyword: True for keyword in settings.given() if keyword not in accepted}
    refuse_unused(f"to {kind} files", **others)


def _read(source: Source, settings: Settings, notes: Notes) -> FileData:
    if source.kind == "text":
        text = decode_file(source.read_text(), settings.encoding, notes)
        rows, sep = split_rows(text, settings.sep, notes)
        return _from_cells(find_table(rows, settings.header, notes), settings, sep, notes)
    if source.kind == "Excel":
        _note_needless_encoding(settings, notes)
        with source.failures():
            rows = workbook_rows(source.read(), settings.sheet)
        return _from_cells(find_table(rows, settings.header, notes), settings, None, notes)
    with source.failures():
        typed = _read_typed(source, settings, notes)
        frame = finish(typed, settings)
        kept, left_out = _without_summaries(frame, notes)
        if left_out:
            frame = finish(replace(typed, frame=typed.frame[kept].reset_index(drop=True)), settings)
        return FileData(frame, remarks=left_out)


def _from_cells(grid: Grid, settings: Settings, sep: str | None, notes: Notes) -> FileData:
    data = convert(grid, settings, sep, notes)
    as_text = list(filter(settings.keeps_as_text, data.frame.columns))
    kept, left_out = _without_summaries(data.frame, notes, as_text)
    if left_out:  # their headings and fractions may have decided a column's type
        data = convert(grid.only(kept), settings, sep, notes)
    return replace(data, remarks=left_out)


def _without_summaries(
    frame: pd.DataFrame, notes: Notes, as_text: Container[str] = ()
) -> tuple[BoolArray, list[str]]:
    """The rows that don't sum up others, and what is said of those that do."""
    kept = np.ones(len(frame), dtype=bool)
    remarks = []
    for headed in certain_summaries(frame, as_text):
        if kept[headed.rows].any():
            kept[headed.rows] = False
            remarks.append(f"{headed.describe()}, with totals or means of the others: left out.")
    _note_summaries(remarks, notes)
    return kept, remarks


def _note_summaries(remarks: list[str], notes: Notes) -> None:
    for text in remarks:
        notes.add(Kind.DATA, text)


def _note_needless_encoding(settings: Settings, notes: Notes) -> None:
    if settings.encoding:
        notes.add(Kind.DATA, "A workbook records its own encoding, so encoding= changes nothing.")


def _read_typed(source: Source, settings: Settings, notes: Notes) -> Typed:
    if source.kind == "R":
        return read_r(source.read(), source.name, settings.sheet, settings.encoding, notes)
    if source.kind == "Parquet":
        return read_parquet(source.path, settings.encoding, notes)
    return read_statistical(source.path, source.head, source.kind, settings.encoding, notes)
