"""What the codes of a labelled column mean, as far as their labels say."""

import enum
import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from clusterfx.errors import listing, show

ValueLabels = Mapping[Hashable, str]
"""One column's label for each code. Codes are numbers, or rarely text."""

ATTRIBUTE = "value_labels"
"""The entry of a frame's `attrs` that maps each labelled column to {code: label}."""

MOST_CODES_SHOWN = 8
_MOST_CODES_ADVISED = 99

_UNTREATED = re.compile(
    r"^(no|n|nein|non|não|nao|false|0)$|^(no|not|non|never|sin|sem|sans|without)\b|"
    r"\b(contr[oô]l|ctrl|kontroll|t[eé]moin|placebo|sham|compar|usual|standard|wait.?list|"
    r"business.as|status.quo|none\b|un(treated|vaccinated|exposed|assigned|insured|enrolled))"
)
_TREATED = re.compile(
    r"^(yes|y|si|sí|sim|oui|ja|true|1)$|\b(treat|trt|trat[aá]|trait|behand|interven|experiment|"
    r"active|vaccin|exposed|program|assigned|offered|participa)"
)
_NO_ANSWER = re.compile(
    r"do(n.?t| not|es not|esn.?t) (know|remember|apply)|refus|declin|missing|unknown|inapplicable|"
    r"\bno[nt]?.?(answer|respon|applicable|asked|available|stated|reported|sure|data|sabe|contest)|"
    r"prefer not|skipped|invalid|not in universe|ne sait pas|wei(ß|ss) nicht|keine angabe|"
    r"não sabe|^(dk|na|n/a|nr|ns|niu|dk/na|ns/nr|ns/nc)$"
)
_SENTINEL = re.compile(r"-\d+|9*9\d")  # the likes of -1, 97 and 999


class LabelSide(enum.IntEnum):
    """Which side of a comparison a label sounds like. "Yes" counts as treated."""

    UNTREATED = -1
    UNCLEAR = 0
    TREATED = 1


def side_of(label: object) -> LabelSide:
    words = str(label).strip().casefold().replace("_", " ")
    if _UNTREATED.search(words):
        return LabelSide.UNTREATED
    if _TREATED.search(words):
        return LabelSide.TREATED
    return LabelSide.UNCLEAR


def likely_control(labels: Sequence[Hashable]) -> Hashable | None:
    """The one label that sounds less treated than all others, or else None."""
    sides = [side_of(label) if isinstance(label, str) else LabelSide.UNCLEAR for label in labels]
    lowest = min(sides)
    return labels[sides.index(lowest)] if sides.count(lowest) == 1 else None


def describe_codes(codes: Sequence[Hashable], labels: ValueLabels) -> str:
    """Such as "0 = 'no', 1 = 'yes'"."""
    text = ", ".join(_describe_code(code, labels) for code in codes[:MOST_CODES_SHOWN])
    if len(codes) > MOST_CODES_SHOWN:
        text += f" and {len(codes) - MOST_CODES_SHOWN:,} more"
    return text


def _describe_code(code: Hashable, labels: ValueLabels) -> str:
    text = f"{code:g}" if isinstance(code, float) else show(code)
    return f"{text} = {show(labels[code])}" if code in labels else text


def to_codes(values: pd.Series, labels: ValueLabels) -> pd.Series:
    """A column whose labels have replaced its codes, as those codes. Any other stays as it is."""
    codes = {label: code for code, label in labels.items()}
    if not isinstance(values.dtype, pd.CategoricalDtype) or not codes:
        return values
    used = values.cat.remove_unused_categories()
    if not all(label in codes for label in used.cat.categories):
        return values
    return used.cat.rename_categories(codes).astype(object).infer_objects()


def describe_stray_codes(name: str, codes: pd.Series, labels: ValueLabels) -> str | None:
    """What to say if a column that is used as a number holds codes that stand for no answer."""
    if codes.dtype.kind not in "iuf":
        return None
    stray = _stray_codes(codes.dropna().unique().tolist(), labels)
    if not stray:
        return None
    as_typed = [int(code) if code == int(code) else code for code in stray]
    return (
        f"{name!r} is used as a number, but {int(codes.isin(stray).sum()):,} of its rows hold "
        f"{describe_codes(stray, labels)}. If that means missing, read the file with "
        f"read_data(..., na_values={{{name!r}: [{listing(as_typed, _MOST_CODES_ADVISED)}]}})."
    )


def _stray_codes(present: list[float], labels: ValueLabels) -> list[float]:
    """Those whose label means no answer, and labelled sentinels that lie apart from the rest."""
    labelled = sorted(code for code in present if code in labels)
    sentinels = [code for code in labelled if _SENTINEL.fullmatch(f"{code:.0f}")]
    ordinary = np.setdiff1d(present, sentinels)  # sorted

    def lies_apart(code: float) -> bool:
        if len(ordinary) < 2:
            return False
        near_the_rest = ordinary[0] - 1 <= code <= 2 * ordinary[-1] + 1
        on_a_scale_around_zero = code < 0 and code + 1 in present and -code in present
        return not near_the_rest and not on_a_scale_around_zero

    return [
        code
        for code in labelled
        if _means_no_answer(labels[code]) or (code in sentinels and lies_apart(code))
    ]


def _means_no_answer(label: object) -> bool:
    return bool(_NO_ANSWER.search(str(label).strip().casefold()))
