"""Numbers such as -999 that stand for no answer, in a column that has no labels to say so."""

import re

import numpy as np

from clusterfx.errors import counted, listing
from clusterfx.numerics.arrays import BoolArray, FloatArray

# The likes of 9, -8, 97, 888, -999 and 99.9.
_CODE = re.compile(r"-?(?:9+[5-8]?|8+|7+|6{2,}|9+\.9+)|-1")
# Those of two digits or more, and the likes of -990, 555 and 888.8 too.
_LONG_CODE = re.compile(r"-?(?:9{2,}\d?|(\d)\1{2,})(?:\.\d+)?|-9\d")
_LEAST_LONG_CODE = 90  # in absolute value
_SAMPLE = 1000
_REPEATED = 3  # rows that hold a code, for it to be no chance value
_REPEATED_IF_ONE_DIGIT = 5
# How far a code must lie from the other values, as a multiple of their range.
_FAR_IF_REPEATED = 0.6
_FAR_IF_LONG = 2  # of three digits or more
_FAR = 5
_TIMES_WIDEST_GAP = 2  # among the others, since a long tail has gaps of its own


def missing_codes(values: FloatArray, bounds: tuple[float, float] | None = None) -> list[float]:
    """Those that are spelt as codes are, and lie apart from all or nearly all other values.

    Nearly every column is cleared by its least and its greatest value, and a sample of the rest.
    A caller that knows those two `bounds` saves finding them again.
    """
    if not len(values):
        return []
    least, greatest = bounds or (values.min(), values.max())
    found = (
        _codes_at_the_ends(values) if looks_like_code(least) or looks_like_code(greatest) else []
    )
    if least <= -_LEAST_LONG_CODE or greatest >= _LEAST_LONG_CODE:
        found += _repeated_in_tails(values, float(least), float(greatest))
    return sorted(set(found))


def _repeated_in_tails(values: FloatArray, least: float, greatest: float) -> list[float]:
    """Those far from the bulk that outnumber all else that is a third as far, such as a typo."""
    sample, counts = np.unique(values[:: len(values) // _SAMPLE + 1], return_counts=True)
    counts[_are_long_codes(sample, counts >= _REPEATED)] = 0  # or a common one would be the bulk
    if not len(sample := np.repeat(sample, counts).astype(float)):
        return []
    low, high = sample[[len(sample) // 20, -1 - len(sample) // 20]].tolist()
    far = _FAR_IF_LONG * (high - low or float(sample[-1] - sample[0]))
    found = []
    for edge, extreme, beyond in ((low, least, np.less), (high, greatest, np.greater)):
        if not 0 < far < abs(extreme - edge) < np.inf:
            continue
        start = edge + np.copysign(far / 3, extreme - edge)
        tail, counts = np.unique(values[beyond(values, start)], return_counts=True)
        distance = np.abs(tail - edge)
        is_code = _are_long_codes(tail, (counts >= _REPEATED) & (distance > far))
        for place in np.flatnonzero(is_code):
            if counts[place] > counts[~is_code & (distance > distance[place] / 3)].sum():
                found.append(tail[place].item())
    return found


def _are_long_codes(values: FloatArray, among: BoolArray) -> BoolArray:
    found = among & (np.abs(values) >= _LEAST_LONG_CODE)
    found[found] = [bool(_LONG_CODE.fullmatch(f"{value:.15g}")) for value in values[found]]
    return found


def _codes_at_the_ends(values: FloatArray) -> list[float]:
    distinct, counts = np.unique(values, return_counts=True)
    below = _codes_at_start(distinct)
    above = len(distinct) - _codes_at_start(distinct[::-1])
    others = distinct[below:above]
    if len(others) < 2:
        return []
    found = []
    # The codes nearest to the others may be real, as 7 is on a scale of 1 to 7.
    for end in range(below, 0, -1):
        if _lie_apart(distinct[:end], counts[:end], distinct[end:above]):
            found += distinct[:end].tolist()
            break
    for start in range(above, len(distinct)):
        if _lie_apart(distinct[start:], counts[start:], distinct[below:start]):
            found += distinct[start:].tolist()
            break
    return found


def looks_like_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.15g}"))


def _codes_at_start(values: FloatArray) -> int:
    return next(
        (place for place, value in enumerate(values) if not looks_like_code(value)), len(values)
    )


def _lie_apart(codes: FloatArray, counts: FloatArray, others: FloatArray) -> bool:
    """Both are sorted, and all the codes are on one side of the others."""
    gap = max(others[0] - codes[-1], codes[0] - others[-1])
    size = np.abs(codes).max()
    is_repeated = counts.max() >= (_REPEATED if size > 9 else _REPEATED_IF_ONE_DIGIT)
    if codes[-1] < 0 <= others[0] and gap >= 2 and (size > 9 or counts.max() >= _REPEATED):
        return True  # the only negative values
    ends_in_nine = (f"{value:.15g}".endswith("9") for value in others[:_SAMPLE])
    are_prices = 9 < size < _FAR * others[-1] and all(ends_in_nine)
    is_a_week = codes.tolist() == [7] and others[-1] > 2
    if are_prices or is_a_week:
        return False
    far = _FAR_IF_REPEATED if is_repeated else _FAR_IF_LONG if size > 100 else _FAR
    return bool(gap > max(far * np.ptp(others), _TIMES_WIDEST_GAP * np.diff(others).max()))


def describe_missing_codes(name: str, values: FloatArray, codes: list[float]) -> str:
    is_code = np.isin(values, codes)
    others = values[~is_code]
    typed = listing([int(code) if code == int(code) else code for code in codes], len(codes))
    return (
        f"{name!r} holds {typed} in {counted(is_code.sum(), 'row')}, apart from its other values, "
        f"which run from {others.min():g} to {others.max():g}. If that means missing, in "
        "pandas write "
        f"data[{name!r}] = data[{name!r}].mask(data[{name!r}].isin([{typed}])), or read the file "
        f"with na_values={{{name!r}: [{typed}]}}."
    )
