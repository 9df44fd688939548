"""Rows that sum up the others, as a spreadsheet's "Total" does, and so are nobody."""

import re
from collections.abc import Container, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clusterfx.errors import listing
from clusterfx.inputs.data.table import Table
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, how_many, totals

_TOTAL_OR_MEAN = (
    r"(?:grand |sub[ -]?|sous[ -])?tota(?:l|ls|le|les|ux|al)|sum|suma|summe|somme|soma|gesamt|"
    r"insgesamt|mean|average|avg|promedio|moyenne|mittelwert|итого|всего|合计|总计|合計"
)
_OTHER_STATISTIC = r"all|overall|median|min|minimum|max|maximum|sd|std|st(?:d|\.)? ?dev|count|n"
_PLAIN_HEADING = re.compile(rf"\W*(?:{_TOTAL_OR_MEAN})\W*", re.IGNORECASE)
_TOTAL = re.compile("tota", re.IGNORECASE)
_HEADING = re.compile(
    rf".*\b(?:{_TOTAL_OR_MEAN})\b.*|\W*(?:{_OTHER_STATISTIC})\W*|all \w+", re.IGNORECASE
)
_LONGEST_HEADING = 60
_END_ROWS = 6  # at each end of a table, where such rows usually are
_FEWEST_ADDED = 5  # values other than 0, for their sum to be no coincidence
_LONGEST_RUN = 2000  # of rows above one, in which its parts are sought
_SUM_TOLERANCE = 1e-3  # relative, as the parts may have been rounded
_MOST_DECIMALS = 9


@dataclass(frozen=True)
class HeadedRows:
    """The rows whose `column` holds a word such as Total. None stands for the index."""

    column: str | None
    rows: IntArray
    headings: list[str]

    def only(self, chosen: BoolArray) -> "HeadedRows":
        return HeadedRows(self.column, self.rows[chosen], np.array(self.headings)[chosen].tolist())

    def describe(self) -> str:
        """Such as "Row 41 is headed 'Total' in 'school'"."""
        where = "the index" if self.column is None else repr(self.column)
        subject = "Row {} is" if len(self.rows) == 1 else "Rows {} are"
        headings = listing(dict.fromkeys(self.headings), 3)
        return f"{subject.format(listing(self.rows + 1))} headed {headings} in {where}"


def certain_summaries(frame: pd.DataFrame, kept_as_text: Container[str] = ()) -> list[HeadedRows]:
    """Those rows, anywhere in the table, whose numbers bear out their headings."""
    if frame.empty:
        return []
    table = Table(frame, "the file", {})
    texts = [name for name, dtype in zip(table.names, frame.dtypes) if dtype.kind in "OU"]
    texts = [name for name in texts if name not in kept_as_text]
    found = (_borne_out(table, headed) for headed in _headed_rows(table, texts))
    return [headed for headed in found if len(headed.rows)]


def note_summary_rows(table: Table, name: str, extremes: IntArray, kept: BoolArray) -> None:
    """Warn of any among the `kept` rows. The column `name` is least and greatest in `extremes`.

    To be quick, this looks for a heading only in those rows and at the table's ends.
    """
    last = len(table) - 1
    ends = np.clip(np.arange(_END_ROWS), 0, last)
    cells = table.texts_in(np.unique([*ends, *(last - ends), *extremes]))
    columns = [column for column, texts in cells.items() if any(map(_is_heading, texts))]
    headed_rows: set[int] = set()
    for headed in _headed_rows(table, columns):
        certain = _borne_out(table, headed)
        suspects = certain if len(certain.rows) else _lone_headings(headed, extremes, last)
        if kept[suspects.rows].any():
            headed_rows.update(suspects.rows.tolist())
            _doubt(table, suspects.describe(), suspects.rows)
    for row in set(extremes.tolist()) - headed_rows:
        _note_unheaded_sum(table, name, row)


def _note_unheaded_sum(table: Table, name: str, row: int) -> None:
    column = table.column(name)
    if column.dtype.kind not in "iuf":
        return
    is_at_an_end = min(row, len(table) - 1 - row) < _END_ROWS
    parts = _others_summed(column, row) if is_at_an_end else None
    if not parts and (count := _rows_summed_above(table, column, row)):
        parts = f"the {count} rows above, and other columns add up so too"
    if parts:
        finding = f"In row {row + 1}, {name!r} is {column[row]:.10g}, the sum of {parts}"
        _doubt(table, finding, [row])


def note_summaries_in_list(table: Table, name: str, sizes: FloatArray) -> None:
    """For a list of clusters, in which the column `name` has every row's size."""
    note_summary_rows(table, name, np.array([sizes.argmax()]), np.ones(len(table), dtype=bool))


def _doubt(table: Table, finding: str, rows: Iterable[int]) -> None:
    places = ", ".join(map(str, rows))
    table.doubt(
        f"{finding}. A row that sums up others would be taken for one more of them. If so, delete "
        "it and any like it. In pandas, which counts from 0, write "
        f"data = data[~np.isin(range(len(data)), [{places}])]."
    )


def _is_heading(cell: object) -> bool:
    is_short_text = isinstance(cell, str) and len(cell) <= _LONGEST_HEADING
    return is_short_text and bool(_HEADING.fullmatch(str(cell).strip()))


def _headed_rows(table: Table, columns: Iterable[str | None]) -> list[HeadedRows]:
    """A heading that a third of the rows have is a category, as "average" may be."""
    found = []
    for column in columns:
        codes, cells = pd.factorize(table.texts(column))
        is_heading = np.array([*map(_is_heading, cells), False])
        rows = np.flatnonzero(is_heading[codes])
        if 0 < len(rows) < len(table) / 3 + 1:
            found.append(HeadedRows(column, rows, [str(cell) for cell in cells[codes[rows]]]))
    return found


def _lone_headings(headed: HeadedRows, extremes: IntArray, last: int) -> HeadedRows:
    """Those that say no more than "Total" or "Mean", as no other row does, and stand out.

    They stand out by an extreme value, or as a "Total" in the last row.
    """
    is_lone = ~pd.Index(headed.headings).duplicated(keep=False)
    is_plain = np.array([bool(_PLAIN_HEADING.fullmatch(text)) for text in headed.headings])
    is_total = np.array([bool(_TOTAL.search(text)) for text in headed.headings])
    stands_out = np.isin(headed.rows, extremes) | (is_total & (headed.rows == last))
    return headed.only(is_lone & is_plain & stands_out)


def _borne_out(table: Table, headed: HeadedRows) -> HeadedRows:
    """Most of a row's numbers must be statistics of the ordinary rows.

    One must be a sum or a mean that no ordinary row holds, in it or in a headed row beside it. And
    so must it be for every row with that heading.
    """
    filled, matched, telling = np.zeros((3, len(headed.rows)))
    for values in table.numeric_columns():
        own = values[headed.rows]
        is_sum_or_mean, is_other = _statistics_in(values, headed.rows)
        filled += ~np.isnan(own)
        matched += is_sum_or_mean | is_other
        telling += is_sum_or_mean & ~np.isin(own, np.delete(values, headed.rows))
    is_no_chance = (matched > 1) | (len(table) - len(headed.rows) >= _FEWEST_ADDED)
    adds_up = (matched > filled / 2) & is_no_chance
    run = headed.rows - np.arange(len(headed.rows))  # the same for rows that follow one another
    certain = adds_up & np.isin(run, run[adds_up & (telling > 0)])
    headings = np.array(headed.headings)
    return headed.only(~np.isin(headings, headings[~certain]))


def _statistics_in(values: FloatArray, rows: IntArray) -> tuple[BoolArray, BoolArray]:
    """Whether each of these rows holds a sum or a mean, and whether another statistic.

    A sum or a mean is of all the ordinary rows, or of those up to the next headed row either way.
    """
    own = values[rows]
    is_headed = np.zeros(len(values), dtype=bool)
    is_headed[rows] = True
    is_ordinary = ~is_headed & np.isfinite(values)
    ordinary = values[is_ordinary]
    if len(ordinary) < 2:
        return np.zeros(len(rows), dtype=bool), np.zeros(len(rows), dtype=bool)
    section = np.cumsum(is_headed)[is_ordinary]
    section_sums = totals(section, ordinary, len(rows) + 1)
    section_means = divide(section_sums, np.bincount(section, minlength=len(rows) + 1), np.nan)
    sums = [ordinary.sum(), section_sums[:-1], section_sums[1:]]
    means = [ordinary.mean(), section_means[:-1], section_means[1:]]
    others = [np.median(ordinary), ordinary.min(), ordinary.max(), len(ordinary)]
    others += [ordinary.std(), ordinary.std(ddof=1)]

    def is_any(statistics: Iterable[FloatArray | float], tolerance: FloatArray) -> BoolArray:
        return np.any([np.abs(own - one) <= tolerance for one in statistics], axis=0)

    rounding = _rounding(own)
    is_sum = is_any(sums, np.maximum(rounding, _SUM_TOLERANCE * np.abs(own)))
    return is_sum | is_any(means, rounding), is_any(others, rounding)


def _rounding(values: FloatArray) -> FloatArray:
    """Half a unit in each one's last decimal place. A whole number is taken to be exact."""
    scaled = np.where(np.abs(values) < 1e15, values, 0)[:, None] * 10.0 ** np.arange(
        _MOST_DECIMALS + 1
    )
    is_whole = np.abs(scaled - np.rint(scaled)) <= 4 * np.abs(np.spacing(scaled))
    places = is_whole.argmax(axis=1)  # 0 too if there are more than the most
    return np.where(places > 0, 0.5 * 10.0**-places, 0) + 1e-9 * np.abs(values)


def _others_summed(column: pd.Series, row: int) -> str | None:
    """All of them, or all on its longer side, as a mean or a footnote may stand on the other."""
    if abs(column[row]) <= 1 and column.dtype.kind != "f":  # as for a 0/1 outcome
        return None
    values = column.to_numpy(float, na_value=np.nan)
    if _is_sum(values[row], np.delete(values, row)):
        return "all the others"
    side, parts = ("above", values[:row]) if row > len(values) / 2 else ("below", values[row + 1 :])
    return f"all those {side}" if _is_sum(values[row], parts, 2 * _FEWEST_ADDED) else None


def _rows_summed_above(table: Table, column: pd.Series, row: int) -> int:
    """How many rows just above it sum to this one, in most of the numeric columns; or else 0."""
    above = column.array[max(row - _LONGEST_RUN, 0) : row + 1].to_numpy(float, na_value=np.nan)
    upward = np.where(np.isfinite(above), above, 0)[-2::-1]
    if len(upward) < _FEWEST_ADDED:
        return 0
    count = int(np.abs(np.cumsum(upward) - above[-1]).argmin()) + 1
    if not _is_sum(above[-1], upward[:count]):
        return 0
    columns = table.numeric_columns(slice(row - count, row + 1))
    runs = [run for run in columns if not np.isnan(run[-1])]
    summed = sum(_is_sum(run[-1], run[:-1], fewest=2) for run in runs)
    return count if summed > max(len(runs) / 2, 1) else 0


def _is_sum(value: float, parts: FloatArray, fewest: int = _FEWEST_ADDED) -> bool:
    parts = parts[~np.isnan(parts)]
    if how_many(parts != 0) < fewest or not np.abs(parts).max() < abs(value) < np.inf:
        return False
    return bool(abs(value - parts.sum()) <= _rounding(np.array([value]))[0])
