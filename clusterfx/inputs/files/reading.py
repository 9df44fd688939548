"""`read_data`: tell a file's format, and read it."""

import gzip
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from clusterfx.errors import ClusterfxError, Notes, refuse_unused, suggest, warn
from clusterfx.inputs.files import binary, delimited
from clusterfx.inputs.files.cells import convert
from clusterfx.inputs.files.grid import find_table
from clusterfx.inputs.files.settings import FileData, Settings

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
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1\x15": "Parquet",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
}
_KEYWORDS = {
    "text": ("header", "sep", "decimal", "encoding", "na_values", "text"),
    "Excel": ("sheet", "header", "decimal", "na_values", "text"),
    "R": ("sheet",),
    "Parquet": (),
}


def read_data(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: str | Sequence[str] | None = None,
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
    na_values : str or list of str, optional
        More spellings of a missing value, such as ``"-99"``.
    text : str or list of str, optional
        Columns to keep as text, in which only an empty cell is missing.
    labels : bool
        Whether Stata's and SPSS's value labels replace their codes. 0/1 columns keep the codes.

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
    path, notes = _existing(given), Notes()
    kind = "text"
    try:
        with path.open("rb") as file:
            head = file.read(16)
        if not head:
            raise ClusterfxError(f"The file {path.name!r} is empty.")
        kinds = [kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)]
        kind = kinds[0] if kinds else _SUFFIXES.get(path.suffix.lower(), "text")
        takes = _KEYWORDS.get(kind, ("labels",))
        refuse_unused(f"to a {kind} file", **{name: name not in takes for name in settings.given()})
        if kind not in ("text", "Excel"):
            return FileData(binary.read_typed(path, kind, settings))
        if kind == "Excel":
            rows, sep = binary.workbook_rows(path, settings.sheet, settings.decimal or "."), None
        else:
            raw = (
                gzip.decompress(path.read_bytes()) if head[:2] == b"\x1f\x8b" else path.read_bytes()
            )
            rows, sep = delimited.split_rows(
                delimited.decode(raw, settings.encoding, notes), settings.sep
            )
    except (ClusterfxError, MemoryError):
        raise
    except Exception as error:  # each format's library fails in its own ways
        raise ClusterfxError(
            f"{path.name!r} can't be read as a {kind} file: {error}. It may be damaged, locked or "
            "misnamed; save it again."
        ) from error
    found = convert(find_table(rows, settings.header, notes), settings, sep, notes)
    warn(*notes.texts)
    return found


def _existing(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise ClusterfxError(f"path must be a file's path, not a {type(given).__name__}.")
    path = Path(os.path.expanduser(given))
    if os.path.isdir(path):
        raise ClusterfxError(f"{str(given)!r} is a folder, not a data file.")
    if not os.path.exists(path):
        hint = (
            suggest(path.name, os.listdir(path.parent))
            if os.access(path.parent, os.R_OK) and path.parent.is_dir()
            else ""
        )
        raise ClusterfxError(f"There is no file {str(given)[:200]!r}.{hint}")
    return path
