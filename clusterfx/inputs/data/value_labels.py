"""What the codes of a labelled column mean, as far as their labels say."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import listing, show

ATTRIBUTE = "value_labels"
"""The entry of a frame's `attrs` that maps each labelled column to {code: label}."""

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


def side(label: Any) -> int:
    """1 for a label that sounds treated, or like yes; -1 for the opposite; 0 if it says neither."""
    words = str(label).strip().casefold().replace("_", " ")
    return -1 if _UNTREATED.search(words) else int(bool(_TREATED.search(words)))


def likely_control(labels: Iterable[Any]) -> Any:
    """The one label that sounds like the controls', or else None."""
    labels = list(labels)
    sides = [side(label) if isinstance(label, str) else 0 for label in labels]
    return labels[sides.index(min(sides))] if sides.count(min(sides)) == 1 else None


def pairs(labels: Mapping[Any, str], codes: Iterable[Any]) -> str:
    """Such as "0 = 'no', 1 = 'yes'"."""
    codes = list(codes)
    spelt = (f"{code:g}" if isinstance(code, float) else show(code) for code in codes[:8])
    shown = [
        text + (f" = {show(labels[c])}" if c in labels else "") for text, c in zip(spelt, codes)
    ]
    return ", ".join(shown) + f" and {len(codes) - 8:,} more" * (len(codes) > 8)


def to_codes(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """A column whose labels have replaced its codes, as those codes. Any other stays as it is."""
    codes = {label: code for code, label in labels.items()}
    if not isinstance(values.dtype, pd.CategoricalDtype) or not codes:
        return values
    used = values.cat.remove_unused_categories()
    if not all(label in codes for label in used.cat.categories):
        return values
    return used.cat.rename_categories(codes).astype(object).infer_objects()


def stray_codes(name: str, codes: pd.Series, labels: Mapping[Any, str]) -> str | None:
    """A warning if a column that is used as a number holds codes that stand for no answer.

    Those have such a label, or are the likes of 99 and -1 and lie apart from all other values.
    """
    if codes.dtype.kind not in "iuf":
        return None
    present = codes.dropna().unique().tolist()
    unusual = [c for c in present if c in labels and re.fullmatch(r"-\d+|9*9\d", f"{c:.0f}")]
    rest = np.setdiff1d(present, unusual)
    stray = [
        code
        for code in sorted(set(present) & set(labels))
        if _NO_ANSWER.search(str(labels[code]).strip().casefold())
        or (
            code in unusual
            and len(rest) > 1
            and not rest[0] - 1 <= code <= 2 * rest[-1] + 1
            and not (code < 0 and code + 1 in present and -code in present)
        )
    ]
    if not stray:
        return None
    wanted = listing((int(code) if code == int(code) else code for code in stray), 99)
    return (
        f"{name!r} is used as a number, but {int(codes.isin(stray).sum()):,} of its rows hold "
        f"{pairs(labels, stray)}. If that means missing, read the file with "
        f"read_data(..., na_values={{{name!r}: [{wanted}]}})."
    )
