"""Python values from what was typed on the command line."""

import ast
import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import Any

from clusterfx.api import DESIGNS
from clusterfx.errors import ClusterfxError

# These stay text unless they are quoted or bracketed: a column may be called 2020, and a model may
# be just 1.
_READING_TEXTS = {"sheet", "encoding", "sep", "decimal", "text", "na_values"}
_MODELS = {"propensity", "outcome"}
_DESIGN_TEXTS = {
    field.name
    for design, _ in DESIGNS.values()
    for field in dataclasses.fields(design)
    if field.type == str | None
}
_TEXT_FIELDS = _READING_TEXTS | _MODELS | _DESIGN_TEXTS


def parse_pairs(flag: str, texts: Iterable[str]) -> dict[str, Any]:
    """From a flag's NAME=VALUE arguments."""
    pairs: dict[str, object] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        name = _trimmed(name)
        value = _trimmed(value)
        if not equals or name in pairs:
            raise ClusterfxError(f"{flag} takes NAME=VALUE, once for each name, not {text!r}.")
        if name in _TEXT_FIELDS and not value.startswith(("[", "{", "'", '"')):
            pairs[name] = value.replace("\\t", "\t")
        else:
            pairs[name] = parse_value(value)
    return pairs


def parse_values(name: str, texts: Sequence[str]) -> Any:
    """What follows a flag: one value, a list of them, or a mapping from NAME=VALUE."""
    if any("=" in text for text in texts):
        return parse_pairs(f"--{name}", texts)
    if with_commas := [text for text in texts if "," in text]:
        raise ClusterfxError(
            f"--{name} has a comma in {with_commas[0]!r}. Write decimals with a point, thousands "
            "with no mark, and spaces between several numbers."
        )
    values = [parse_value(text) for text in texts]
    return values[0] if len(values) == 1 else values


def _trimmed(text: str) -> str:
    """Spaces alone stay, since one may be a file's separator."""
    return text.strip(" ") or text


def parse_value(text: str) -> object:
    """A number, a fraction, a Boolean or a Python literal; else the text itself."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        if text.count("/") == 1:
            top, bottom = map(float, text.split("/"))
            return top / bottom
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, ZeroDivisionError, RecursionError, MemoryError):
        return text


def parse_missing_values(text: str) -> list[str]:
    """The text as a whole, and each of its parts between commas."""
    if re.fullmatch(r"-?\d+,\d+", text):
        raise ClusterfxError(
            f"na_values={text} could be one number or two. Write na_values=[{text}] for two, or "
            f"na_values={text.replace(',', '.')} for one."
        )
    return [text, *(part.strip() for part in text.split(","))]
