"""The user's call of `fit`, so that a note can show it with one thing changed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from clusterfx.inputs.formula.grammar import Formula

_LONGEST_LIST = 12


@dataclass(frozen=True)
class FitCall:
    """`options` are the keywords that were given, the design among them."""

    formula: Formula
    options: Mapping[str, object]
    data: str = "data"

    def setting(self, **options: object) -> Self:
        """With these options; None takes one away."""
        return replace(self, options={**self.options, **options})

    def with_outcome(self, outcome: str) -> Self:
        return replace(self, formula=replace(self.formula, outcome=outcome))

    def with_covariates(self, covariates: str) -> Self:
        return replace(self, formula=replace(self.formula, covariates=covariates))

    def adding(self, term: str, *models: str) -> Self:
        """With one more covariate, which also joins those of the `models` that are formulas."""
        given = {name: self.options.get(name) for name in models}
        longer = {name: f"{own} + {term}" for name, own in given.items() if isinstance(own, str)}
        covariates = self.formula.covariates
        return self.with_covariates(f"{covariates} + {term}" if covariates else term).setting(
            **longer
        )

    def __str__(self) -> str:
        given = {name: value for name, value in self.options.items() if value is not None}
        keywords = [f"{name}={as_code(value) or name}" for name, value in given.items()]
        return f"cfx.fit({', '.join([str(as_code(str(self.formula))), self.data, *keywords])})"


def as_code(value: object) -> str | None:
    """A plain value as it is typed; None for another, such as a table or a learner."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):
        is_plain = value.isprintable() and not {'"', "\\"} & set(value)
        return f'"{value}"' if is_plain else repr(str(value))
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, list | tuple) and len(value) <= _LONGEST_LIST:
        parts = [as_code(part) for part in value]
        return None if None in parts else f"[{', '.join(map(str, parts))}]"
    if isinstance(value, dict) and len(value) <= _LONGEST_LIST:
        pairs = [(as_code(key), as_code(part)) for key, part in value.items()]
        if all(None not in pair for pair in pairs):
            return "{" + ", ".join(f"{key}: {part}" for key, part in pairs) + "}"
    return None


def as_atom(column: str) -> str:
    """A column's name as a formula takes it."""
    return column if column.isidentifier() else f"`{column}`"
