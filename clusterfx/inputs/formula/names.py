"""What each name in an atom stands for, and the safe identifier that takes its place.

This works on the text, since `a b`, `a.b` and `class` can name columns but aren't Python's names.
"""

import ast
import builtins
import keyword
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, suggest
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.formula.functions import EXPOSURES, FUNCTIONS, REFUSED, RESERVED
from clusterfx.inputs.formula.syntax import BACKTICKS, NAME, NUMBER, STRING

SPECIAL_CALL = "_call_"
"""Goes before peers(), share() and their like, whose calls `Rewriter` turns into variables."""

# What has no named group is matched only so that no name is found inside it.
_PIECE = re.compile(
    "|".join(
        [
            rf"Q\s*\(\s*(?P<quoted>{STRING})\s*\)",
            STRING,
            rf"(?P<ticked>{BACKTICKS})",
            NUMBER,
            r"(?<=[)\]`])\.[\w.]+",  # an attribute of what came before
            rf"(?P<name>{NAME})(?P<next>\s*(?:\(|=(?!=)))?",  # with a call's ( or a keyword's =
            r"(?P<caret>\^)",
            r"(?P<space>\s)",
        ]
    ),
    re.DOTALL,
)
_QUOTATION = re.compile(f"{STRING}|{BACKTICKS}")
_LAMBDA_OR_FOR = re.compile(r"\blambda\b([\w, ]*):|\bfor\b([\w, ]*?)\bin\b")
_WORD = re.compile(r"\w+")

_ONLY_WHEN_CALLED = ("c", "factor")  # otherwise they are likely a mistyped column
_TYPES = ("int", "float", "str", "bool")  # the built-in names that need no call, as in astype(int)


class NameResolver:
    """Looks a name up in the data, then among the caller's variables, then in our functions.

    One resolver serves all the atoms of a fit, so that a name has the same identifier in each.
    """

    def __init__(self, table: Table, caller: Mapping[str, object]) -> None:
        self._table = table
        self._caller = caller
        self._column_identifiers: dict[str, str] = {}
        self._object_identifiers: dict[tuple[str, bool], str] = {}  # by name, and whether called

    @property
    def columns(self) -> dict[str, str]:
        """The column that each identifier so far stands for."""
        return {identifier: name for name, identifier in self._column_identifiers.items()}

    def column_identifier(self, name: str) -> str:
        self._table.column(name)  # which refuses one that can't be read
        return self._column_identifiers.setdefault(name, f"_column{len(self._column_identifiers)}")

    def resolve(self, source: str) -> tuple[str, dict[str, object]]:
        """The source as Python, and the function or constant behind each of its identifiers."""
        local_names = _local_names(source)
        objects: dict[str, object] = {}
        code = _PIECE.sub(lambda piece: self._replace_piece(piece, local_names, objects), source)
        return code.strip(), objects

    def _replace_piece(
        self, piece: re.Match[str], local_names: set[str], objects: dict[str, object]
    ) -> str:
        if piece["quoted"]:
            return self.column_identifier(ast.literal_eval(piece["quoted"]))
        if piece["ticked"]:
            return self.column_identifier(piece["ticked"][1:-1])
        if piece["caret"]:
            return "**"
        if piece["space"]:
            return " "
        name = piece["name"]
        following = (piece["next"] or "").strip()
        if not name or following == "=" or name.partition(".")[0] in local_names:
            return piece.group()
        called = following == "("
        if keyword.iskeyword(name) and (called or name not in self._table):
            return piece.group()
        if called and self._is_special(name):
            return f"{SPECIAL_CALL}{name}("
        replacement = self._as_column(name, called) or self._as_object(name, called, objects)
        return replacement + following

    def is_callers(self, function: str) -> bool:
        """Whether the caller has a function of this name, which comes before ours."""
        return callable(self._caller.get(function))

    def _is_special(self, name: str) -> bool:
        if name == "peers":
            return not self.is_callers(name)
        return name in EXPOSURES

    def _as_column(self, name: str, called: bool) -> str | None:
        """`a.b.c` with its longest prefix that is a column replaced, or None if it has none."""
        if called and name in FUNCTIONS:
            return None
        parts = name.split(".")
        longest = len(parts) - 1 if called else len(parts)  # what is called is never a column
        for length in range(longest, 0, -1):
            prefix = ".".join(parts[:length])
            means_numpy = prefix == "np" and name != "np"
            if prefix in self._table and not means_numpy:
                return ".".join([self.column_identifier(prefix), *parts[length:]])
        return None

    def _as_object(self, name: str, called: bool, objects: dict[str, object]) -> str:
        """`a.b.c` with `a` replaced. What that stands for is added to `objects`."""
        parts = [name] if name in FUNCTIONS else name.split(".")  # R's as.factor is one name
        head, *attributes = parts
        head_is_called = called and not attributes
        unused = f"_name{len(self._object_identifiers)}"
        identifier = self._object_identifiers.setdefault((head, head_is_called), unused)
        if head_is_called:
            objects[identifier] = self._function(head)
        else:
            objects[identifier] = self._constant(head, name)
        return ".".join([identifier, *attributes])

    def _function(self, name: str) -> object:
        if self._caller_defines(name) and callable(self._caller[name]):
            return self._caller[name]
        if name in FUNCTIONS:
            return FUNCTIONS[name]
        if name in REFUSED:
            raise ClusterfxError(REFUSED[name])
        if hasattr(builtins, name):
            return getattr(builtins, name)
        known = [*FUNCTIONS, *EXPOSURES, "peers"]
        raise ClusterfxError(f"There is no function {name}() here.{suggest(name, known)}")

    def _constant(self, name: str, dotted_name: str) -> object:
        if self._caller_defines(name):
            self._refuse_outside_column(name)
            return self._caller[name]
        if name in FUNCTIONS and name not in _ONLY_WHEN_CALLED:
            return FUNCTIONS[name]
        if name in _TYPES:
            return getattr(builtins, name)
        raise self._table.unknown(dotted_name)

    def _caller_defines(self, name: str) -> bool:
        # A caller's te is likely patsy's, which is not supported.
        return name in self._caller and name not in RESERVED and name != "te"

    def _refuse_outside_column(self, name: str) -> None:
        value = self._caller[name]
        if not isinstance(value, pd.DataFrame | pd.Series | np.ndarray | list):
            return
        if np.shape(value)[:1] == (len(self._table),):
            raise ClusterfxError(
                f"{name!r} is a variable outside the data, so its rows can't be matched to "
                "the data's. Use a column of the data instead."
            )


def _local_names(source: str) -> set[str]:
    """The arguments of lambdas and the targets of comprehensions, which are not columns."""
    code = _QUOTATION.sub("", source)
    names = set()
    for arguments, targets in _LAMBDA_OR_FOR.findall(code):
        names.update(_WORD.findall(arguments or targets))
    return names
