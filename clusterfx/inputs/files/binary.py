"""Workbooks, and the files of statistical packages."""

import importlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, listing, show, suggest
from clusterfx.inputs.files.delimited import Rows
from clusterfx.inputs.files.settings import Settings

_STATISTICAL = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def workbook_rows(path: Path, sheet: str | int | None, decimal: str) -> Rows:
    with path.open("rb") as file:
        book = _extra("python_calamine", "Excel").CalamineWorkbook.from_filelike(file)
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    filled = {name: cells for name, cells in sheets.items() if cells.height}
    # A sheet of remarks has a single column.
    filled = {
        name: cells for name, cells in filled.items() if min(cells.width, cells.height) > 1
    } or filled
    rows = _choose(filled if sheet is None else sheets, sheet, "sheets").to_python(
        skip_empty_area=False
    )
    return [
        (line, [_cell_text(cell, decimal) for cell in cells]) for line, cells in enumerate(rows, 1)
    ]


def read_typed(path: Path, kind: str, settings: Settings) -> pd.DataFrame:
    """A format whose columns have types already."""
    if kind == "Parquet":
        frame = _extra("pyarrow.parquet", kind).read_table(path).to_pandas(ignore_metadata=False)
        frame = frame.reset_index(drop=not any(frame.index.names) or frame.index.name in frame)
    elif kind == "R":
        frame = _r_frame(path, settings.sheet)
    else:
        frame, about = getattr(_extra("pyreadstat", kind), _STATISTICAL[kind])(str(path))
        for name, labels in about.variable_value_labels.items() if settings.labels else ():
            frame[name] = _labelled(frame[name], labels)
    frame = frame.rename(columns=lambda name: str(name).strip())
    for i, (_, values) in enumerate(frame.items()):
        if (
            not isinstance(values.dtype, pd.CategoricalDtype)
            and pd.api.types.infer_dtype(values) == "string"
        ):
            trimmed = values.str.strip()
            frame.isetitem(i, trimmed.mask(trimmed == ""))
    return frame


def _extra(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise ClusterfxError(
            f"Reading {kind} files needs {package}. Install it with: pip install {package} "
            "(the extra clusterfx[io] has every reader)."
        ) from None


def _choose(tables: Mapping[str, Any], sheet: str | int | None, noun: str) -> Any:
    names = list(tables)
    if not names:
        raise ClusterfxError(f"The file is empty: it has no {noun} with data.")
    if sheet is None and len(names) > 1:
        raise ClusterfxError(
            f"The file has several {noun}: {listing(names, 12)}. Choose with sheet=."
        )
    if isinstance(sheet, str) and sheet.isdecimal() and sheet not in names:
        sheet = int(sheet)  # as from the command line
    if sheet is None or (isinstance(sheet, int) and 0 <= sheet < len(names)):
        return tables[names[sheet or 0]]
    if not isinstance(sheet, str) or sheet not in names:
        raise ClusterfxError(
            f"sheet={show(sheet)} is not among {listing(names, 12)}.{suggest(sheet, names)}"
        )
    return tables[sheet]


def _cell_text(cell: Any, decimal: str) -> str:
    if not isinstance(cell, float):
        return str(cell)
    # With an exponent, 1.234 can't be taken for a thousand and more.
    text = str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    return text.replace(".", decimal) + "e0" * (text[-4:-3] == "." and "e" not in text)


def _r_frame(path: Path, sheet: str | int | None) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as tibbles, that are frames anyway
        found = _extra("rdata", "R").read_rds(path)
    objects = found if isinstance(found, dict) else {path.stem: found}
    frames = {
        str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)
    }
    return _choose(frames, sheet, "data frames").reset_index(drop=True)


def _labelled(values: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """Codes as categories if each has its own label. A 0/1 column stays numeric."""
    codes = sorted(values.dropna().unique())
    names = [labels.get(code) for code in codes]
    if None in names or len(set(names)) < len(names) or set(codes) <= {0, 1}:
        return values
    return pd.Series(pd.Categorical(values.map(labels), np.array(names, dtype=object)))
