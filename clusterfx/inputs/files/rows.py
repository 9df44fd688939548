"""Rows of cells as text: what both delimited files and workbooks are first read into."""

NumberedRows = list[tuple[int, list[str]]]
"""Each row's line in the file, counted from 1, and its cells."""

FLOAT_TAG = "\ue000"
"""Ends the text of a workbook's fractional number, whose decimal mark is therefore known."""

MISSING_WORDS = frozenset(
    [".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "#NULL!"]
)
"""What a cell may say to mean that it is empty."""


def untagged(cell: str) -> str:
    return cell.removesuffix(FLOAT_TAG)
