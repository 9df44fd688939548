"""One atom of a formula as Python code: which columns it reads, and its value on them."""

import ast
import re
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.formula.functions import as_float
from clusterfx.inputs.formula.meanings import Meanings
from clusterfx.inputs.formula.names import NameResolver
from clusterfx.inputs.formula.rewriting import (
    EXPOSURE_VARIABLES,
    TREATMENT,
    Rewriter,
    TreatmentAtom,
    identifiers_in,
)
from clusterfx.inputs.formula.syntax import BACKTICKS, NAME

_BARE_NAME = re.compile(f"{NAME}|{BACKTICKS}")
_CATEGORY = re.compile(rf"(?:C|factor|as\.factor)\(\s*(?:{NAME}|{BACKTICKS})\s*(?:,.*)?\)")
_SIGNS_OF_BAD_CONDITION = ("ambiguous", "and_", "or_")  # in the errors of pandas and NumPy

PEERS_OF_TREATMENT = (
    "peers() takes a covariate, not the treatment. For the share of neighbours who are treated, "
    'write share(treat) in an observational study\'s outcome="...".'
)


def caller_names(wrappers: int = 0) -> Mapping[str, object]:
    """The variables of whoever called the function that calls this, through its `wrappers`."""
    frame = sys._getframe(2 + wrappers)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@dataclass(frozen=True)
class Expression:
    """Python code in which every column has been replaced by a safe identifier."""

    text: str
    code: str
    columns: dict[str, str]  # identifier -> column
    names: dict[str, object]  # identifier -> function or constant
    exposures: tuple[str, ...]  # which of 'treatment' and EXPOSURES it reads
    key: str  # the same for two spellings of one expression
    peers: dict[str, "Expression"] = field(default_factory=dict)  # identifier -> peers()' argument

    @property
    def column(self) -> str | None:
        """The column that it is, if it is no more than one."""
        return self.columns.get(self.code)

    @property
    def is_column_or_category(self) -> bool:
        """Whether it is one column, as it is or as the likes of C(column)."""
        return self.column is not None or bool(
            _CATEGORY.fullmatch(self.text) and len(self.reads) == 1
        )

    @property
    def reads(self) -> list[str]:
        """Every column that it needs, the neighbours' too."""
        inner = (column for argument in self.peers.values() for column in argument.reads)
        return list(dict.fromkeys([*self.columns.values(), *inner]))

    def evaluate(
        self, variables: Mapping[str, pd.Series | pd.DataFrame], state: dict[Any, Any] | None = None
    ) -> object:
        """The value. Transforms such as scale() learn into `state`, and reuse what is there."""
        if self.code in variables:
            return variables[self.code]
        states = {} if state is None else state
        try:
            namespace = dict(self.names)
            for identifier, values in variables.items():
                namespace[identifier] = values.copy()  # so that no function can write to the data
            namespace["_state_of"] = lambda call: states.setdefault(call, {})
            with np.errstate(all="ignore"):
                return eval(self.code, namespace)
        except ClusterfxError:
            raise
        except Exception as error:
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> ClusterfxError:
        message = f"{show(self.text)} can't be evaluated: {type(error).__name__}: {error}"
        if any(sign in str(error) for sign in _SIGNS_OF_BAD_CONDITION):
            message += " Combine conditions as (a > 1) & (b > 2)."
        return ClusterfxError(message)


def _numbers_in(code: str) -> list[float]:
    """Without their signs."""
    constants = (node.value for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Constant))
    return [value for value in constants if isinstance(value, int | float)]


class Scope:
    """Compiles the atoms of one fit, against its data and its caller's variables."""

    def __init__(self, table: Table, caller: Mapping[str, object]) -> None:
        self.table = table
        self.uses_peers = False
        self._resolver = NameResolver(table, caller)

    def compile(self, text: str, treatment: Expression | None = None) -> Expression:
        """Resolve an atom. Given the treatment, it may also use share() and its like."""
        if text.strip("`") in self.table or _BARE_NAME.fullmatch(text):
            return self._compile_column(text, treatment)
        try:
            return self._compile_code(text, treatment)
        except ClusterfxError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ClusterfxError(f"{show(text)} is not a valid Python expression.") from None

    def is_callers(self, function: str) -> bool:
        return self._resolver.is_callers(function)

    def constant(self, text: str) -> object:
        """The value of an expression that reads no column; None if it does, or fails."""
        try:
            code, objects = self._resolver.resolve(text)
            return eval(code, dict(objects))
        except Exception:
            return None

    def _compile_column(self, text: str, treatment: Expression | None) -> Expression:
        column = text.strip("`")
        identifier = self._resolver.column_identifier(column)
        if treatment is not None and treatment.code == identifier:
            return Expression(
                text, TREATMENT, columns={}, names={}, exposures=("treatment",), key=TREATMENT
            )
        key = ast.dump(ast.Name(identifier, ast.Load()))
        return Expression(
            text, identifier, columns={identifier: column}, names={}, exposures=(), key=key
        )

    def _compile_code(self, text: str, treatment: Expression | None) -> Expression:
        in_braces = text.startswith("{") and text.endswith("}")
        source = f"({text[1:-1]})" if in_braces else text
        code, objects = self._resolver.resolve(source)
        tree = ast.parse(code, mode="eval").body
        key = ast.dump(tree)

        treatment_atom = None if treatment is None else TreatmentAtom(treatment.text, treatment.key)
        rewriter = Rewriter(treatment_atom, self._resolver.columns, objects)
        rewritten = rewriter.visit(tree)
        names = {"_as_float": as_float, "_meanings": Meanings(self.table, text), **objects}
        expression = self._expression(text, rewritten, key, names, rewriter.peers)
        for column in expression.reads:
            self.table.named_numbers[column].update(_numbers_in(code))
        return expression

    def _expression(
        self,
        text: str,
        tree: ast.AST,
        key: str,
        names: dict[str, object],
        peers: Mapping[str, ast.AST],
    ) -> Expression:
        """A rewritten tree as an expression, with one inside it for each peers() that it uses."""
        used = identifiers_in(tree)
        columns = {
            identifier: column
            for identifier, column in self._resolver.columns.items()
            if identifier in used
        }
        exposures = tuple(name for name, variable in EXPOSURE_VARIABLES.items() if variable in used)
        arguments = {
            identifier: self._expression(text, argument, identifier, names, peers)
            for identifier, argument in peers.items()
            if identifier in used
        }
        if any(argument.exposures for argument in arguments.values()):
            raise ClusterfxError(PEERS_OF_TREATMENT)
        if not columns and not exposures and not arguments:
            raise ClusterfxError(f"{show(text)} uses no column of the data. Remove the term.")
        if arguments:
            self.uses_peers = True
        return Expression(text, ast.unparse(tree), columns, names, exposures, key, arguments)
