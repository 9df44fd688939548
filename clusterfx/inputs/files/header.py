"""Which row holds the columns' names, when titles may stand above it and descriptions below."""

import re
from collections import Counter

from clusterfx.errors import ClusterfxError
from clusterfx.inputs.files.rows import FLOAT_TAG, MISSING_WORDS, NumberedRows
from clusterfx.notes import Kind, Notes

_SAMPLE_ROWS = 200
_NUMBER_LIKE = re.compile(rf"\s*[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?{FLOAT_TAG}?\s*")

# Under the names, Qualtrics puts each question's text, and then perhaps its ID in JSON.
_IMPORT_ID = '{"ImportId"'
_QUALTRICS_DESCRIPTIONS = {
    ("ResponseId", "Response ID"),
    ("ResponseID", "ResponseID"),
    ("V1", "ResponseID"),
    ("StartDate", "Start Date"),
    ("RecordedDate", "Recorded Date"),
}


def without_descriptions(rows: NumberedRows, header: int | None) -> NumberedRows:
    """Without the rows that Qualtrics puts under the names, unless one is to be the `header`."""
    names, *below = [[cell.strip() for cell in cells] for _, cells in rows[:3]]
    count = int(not _QUALTRICS_DESCRIPTIONS.isdisjoint(zip(names, below[0])))
    for place, cells in enumerate(below, 1):
        if any(cell.startswith(_IMPORT_ID) for cell in cells):
            count = place
    asked_for = [row for row in rows[1 : 1 + count] if row[0] == header]
    return [rows[0], *asked_for, *rows[1 + count :]]


def distinct_names(names: list[str]) -> list[str]:
    """Columns that share a name become `name.1`, `name.2`, so that none is taken for another."""
    counts = Counter(names)
    taken = set(names)
    latest: Counter[str] = Counter()
    distinct = []
    for name in names:
        own = name
        while name and counts[name] > 1 and own in taken:
            latest[name] += 1
            own = f"{name}.{latest[name]}"
        taken.add(own)
        distinct.append(own)
    return distinct


def find_header(rows: NumberedRows, line: int | None, notes: Notes) -> int:
    """The header's place among the rows. `line` is its line in the file, if the user gave it."""
    if line is None:
        return _guess_header(rows[:_SAMPLE_ROWS], notes)
    for place, (row_line, _) in enumerate(rows):
        if row_line == line:
            return place
    raise ClusterfxError(f"header={line}, but that line of the file is empty. Lines count from 1.")


def _guess_header(rows: NumberedRows, notes: Notes) -> int:
    """The fullest row without numbers, among the wide ones above the first that is like data."""
    filled = [[cell for cell in cells if cell.strip()] for _, cells in rows]
    wide = _wide_rows(filled)
    if not wide:
        return 0
    first = wide[0]
    number_counts = {place: _count_numbers(filled[place]) for place in wide}
    if number_counts[first] == len(filled[first]):
        raise ClusterfxError(
            f"Line {rows[first][0]} holds numbers where the columns' names should be. Add a row "
            "of names, or give its line with header=."
        )

    def merit(place: int) -> tuple[bool, bool, int]:
        could_be_names = place == first or not _resembles_data(rows, place)
        has_no_numbers = number_counts[place] == 0
        # A column of row names needs no name, so the first cell doesn't count.
        fullness = sum(1 for cell in rows[place][1][1:] if cell.strip())
        return could_be_names, has_no_numbers, fullness

    best = max(_above_the_data(number_counts), key=merit)
    if best != first:
        _note_skipped_lines(rows[best][0], notes)
    return best


def _wide_rows(filled: list[list[str]]) -> list[int]:
    """The rows with over half the usual number of values, and with several if that is usual."""
    lower_half = filled[len(filled) // 2 :]
    usual = _most_common([len(cells) for cells in lower_half])
    too_few = max(usual / 2, 1) if usual > 1 else 0
    return [place for place, cells in enumerate(filled) if len(cells) > too_few]


def _above_the_data(number_counts: dict[int, int]) -> list[int]:
    """The first of these rows, and those after it until one has the usual count of numbers."""
    first, *later = number_counts
    candidates = [first]
    if later:
        usual = _most_common([number_counts[place] for place in later])
        for place in later:
            if number_counts[place] >= usual:
                break
            candidates.append(place)
    return candidates


def _resembles_data(rows: NumberedRows, place: int) -> bool:
    """Whether a row has a word for a missing value, or a value that recurs in its column."""
    row = rows[place][1]
    cells = [cell.strip() for cell in row]
    if not MISSING_WORDS.isdisjoint(cells):
        return True
    for _, below in rows[place + 1 :]:
        if below == row:  # a header may be repeated, as on each page of a report
            continue
        if any(cell and cell == other.strip() for cell, other in zip(cells, below)):
            return True
    return False


def _count_numbers(cells: list[str]) -> int:
    return sum(1 for cell in cells if _NUMBER_LIKE.fullmatch(cell))


def _most_common(counts: list[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def _note_skipped_lines(header_line: int, notes: Notes) -> None:
    notes.add(
        Kind.DATA,
        f"Line {header_line} is taken for the header, and the lines above it are "
        "skipped. If the names are in another line, give it with header=.",
    )
