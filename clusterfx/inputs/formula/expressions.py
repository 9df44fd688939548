"""One atom of a formula as Python code: which columns it reads, and its value on them."""

import ast
import builtins
import keyword
import re
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, show, suggest
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.formula.functions import EXPOSURES, FUNCTIONS, REFUSED, RESERVED, as_float
from clusterfx.inputs.formula.meanings import Meanings
from clusterfx.inputs.formula.rewriting import Rewriter
from clusterfx.inputs.formula.syntax import BACKTICKS, NAME, NUMBER, STRING

_PIECE = re.compile(
    rf"(?P<quoted>Q\s*\(\s*(?:{STRING})\s*\))|{STRING}|(?P<ticked>{BACKTICKS})|{NUMBER}"
    rf"|(?<=[)\]`])\.[\w.]+|(?P<name>{NAME})(?P<next>\s*(?:\(|=(?!=)))?|(?P<caret>\^)|(?P<space>\s)",
    re.DOTALL,
)
PEERS_OF_TREATMENT = (
    "peers() takes a covariate, not the treatment. For the share of neighbours who are treated, "
    'write share(treat) in an observational study\'s outcome="...".'
)


def caller_names() -> Mapping[str, Any]:
    """The variables of whoever called the function that calls this."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@dataclass(frozen=True)
class Expression:
    """Python code in which every column has been replaced by a safe identifier."""

    text: str
    code: str
    columns: dict[str, str]  # identifier -> column
    names: dict[str, Any]  # identifier -> function or constant
    exposures: tuple[str, ...]  # which of 'treatment' and EXPOSURES it reads
    key: str  # the same for two spellings of one expression
    peers: dict[str, "Expression"] = field(default_factory=dict)  # identifier -> peers()' argument

    @property
    def column(self) -> str | None:
        """The column that it is, if it is no more than one."""
        return self.columns.get(self.code)

    @property
    def reads(self) -> list[str]:
        """Every column that it needs, the neighbours' too."""
        inner = (column for argument in self.peers.values() for column in argument.reads)
        return list(dict.fromkeys([*self.columns.values(), *inner]))

    def evaluate(self, variables: Mapping[str, Any], state: dict[Any, Any] | None = None) -> Any:
        """The value. Transforms such as scale() learn into `state`, and reuse what is there."""
        if self.code in variables:
            return variables[self.code]
        try:
            with np.errstate(all="ignore"):
                # Copies, so that no function can write to the user's data.
                own = {name: values.copy() for name, values in variables.items()}
                states = {} if state is None else state
                learnt = {"_state_of": lambda call: states.setdefault(call, {})}
                return eval(self.code, {**self.names, **own, **learnt})
        except ClusterfxError:
            raise
        except Exception as error:
            ambiguous = "ambiguous" in str(error) or "and_" in str(error) or "or_" in str(error)
            hint = " Combine conditions as (a > 1) & (b > 2)." if ambiguous else ""
            raise ClusterfxError(
                f"{show(self.text)} can't be evaluated: {type(error).__name__}: {error}{hint}"
            ) from error


class Scope:
    """Where a formula's names are looked up: the data, then the caller, then our functions."""

    def __init__(self, table: Table, caller: Mapping[str, Any]) -> None:
        self.table = table
        self._caller = caller
        self._identifiers: dict[str, str] = {}
        self._others: dict[tuple[str, bool], str] = {}
        self.uses_peers = False

    def compile(self, text: str, treatment: Expression | None = None) -> Expression:
        """Resolve an atom. Given the treatment, it may also use share() and its like."""
        if text.strip("`") in self.table or re.fullmatch(f"{NAME}|{BACKTICKS}", text):
            name = self._column(text.strip("`"))
            if treatment is None or treatment.code != name:
                key = ast.dump(ast.Name(name, ast.Load()))
                return Expression(text, name, {name: text.strip("`")}, {}, (), key)
            return Expression(text, "_treatment", {}, {}, ("treatment",), "_treatment")
        names: dict[str, Any] = {"_as_float": as_float, "_meanings": Meanings(self.table, text)}
        source = f"({text[1:-1]})" if text[0] == "{" and text[-1] == "}" else text
        bound = {"_as_float", *_bound_names(source)}
        try:
            source = _PIECE.sub(lambda match: self._rewrite(match, names, bound), source)
            tree = ast.parse(source.strip(), mode="eval").body
            key = ast.dump(tree)
            columns = {name: column for column, name in self._identifiers.items()}
            own = None if treatment is None else (treatment.text, treatment.key)
            rewriter = Rewriter(own, columns, names)
            tree = rewriter.visit(tree)
            return self._expression(text, tree, key, names, rewriter.peers)
        except ClusterfxError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ClusterfxError(f"{show(text)} is not a valid Python expression.") from None

    def _expression(
        self, text: str, tree: ast.AST, key: str, names: dict[str, Any], peers: dict[str, ast.AST]
    ) -> Expression:
        used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        columns = {name: column for column, name in self._identifiers.items() if name in used}
        exposures = tuple(name for name in ("treatment", *EXPOSURES) if f"_{name}" in used)
        arguments = {
            name: self._expression(text, argument, name, names, peers)
            for name, argument in peers.items()
            if name in used
        }
        if any(argument.exposures for argument in arguments.values()):
            raise ClusterfxError(PEERS_OF_TREATMENT)
        if not columns and not exposures and not arguments:
            raise ClusterfxError(f"{show(text)} uses no column of the data. Remove the term.")
        self.uses_peers |= bool(arguments)
        return Expression(text, ast.unparse(tree), columns, names, exposures, key, arguments)

    def _column(self, name: str) -> str:
        self.table.column(name)
        return self._identifiers.setdefault(name, f"_column{len(self._identifiers)}")

    def _rewrite(self, match: re.Match[str], names: dict[str, Any], bound: set[str]) -> str:
        if match["quoted"]:
            return self._column(ast.literal_eval(match["quoted"].partition("(")[2][:-1].strip()))
        if match["ticked"]:
            return self._column(match["ticked"][1:-1])
        if match["caret"] or match["space"]:
            return "**" if match["caret"] else " "
        name, following = match["name"], (match["next"] or "").strip()
        if not name or following == "=" or name.partition(".")[0] in bound:
            return match.group()
        if keyword.iskeyword(name) and (following or name not in self.table):
            return match.group()
        ours = name == "peers" and not callable(self._caller.get(name))
        if following and (name in EXPOSURES or ours):
            return f"_call_{name}("
        # The longest dotted prefix that is a column wins; a called name never is one.
        parts = name.split(".")
        for length in range(len(parts) - bool(following), 0, -1):
            head = ".".join(parts[:length])
            if head in self.table and not (following and name in FUNCTIONS) and head != "np":
                return ".".join([self._column(head), *parts[length:]]) + following
        if name in self.table and not following:
            return self._column(name)
        head, rest = (name, []) if name in FUNCTIONS else (parts[0], parts[1:])
        called = bool(following) and not rest
        identifier = self._others.setdefault((head, called), f"_name{len(self._others)}")
        names[identifier] = self._lookup(head, called, full=name)
        return ".".join([identifier, *rest]) + following

    def _lookup(self, name: str, called: bool, full: str) -> Any:
        own = name in self._caller and name not in RESERVED and name != "te"
        if own and (callable(self._caller[name]) or not called):
            value = self._caller[name]
            lengthy = isinstance(value, pd.DataFrame | pd.Series | np.ndarray | list)
            if lengthy and np.shape(value)[:1] == (len(self.table),):
                raise ClusterfxError(
                    f"{name!r} is a variable outside the data, so its rows can't be matched to "
                    "the data's. Use a column of the data instead."
                )
            return value
        if name in FUNCTIONS and (called or name not in ("c", "factor")):
            return FUNCTIONS[name]
        if not called:
            if name in ("int", "float", "str", "bool"):
                return getattr(builtins, name)
            raise self.table.unknown(full)
        if name in REFUSED:
            raise ClusterfxError(REFUSED[name])
        if not hasattr(builtins, name):
            known = [*FUNCTIONS, *EXPOSURES, "peers"]
            raise ClusterfxError(f"There is no function {name}() here.{suggest(name, known)}")
        return getattr(builtins, name)


def _bound_names(source: str) -> list[str]:
    """The arguments of lambdas and the targets of comprehensions, which are not columns."""
    code = re.sub(f"{STRING}|{BACKTICKS}", "", source)
    heads = re.findall(r"\blambda\b([\w, ]*):|\bfor\b([\w, ]*?)\bin\b", code)
    return re.findall(r"\w+", " ".join(" ".join(head) for head in heads))
