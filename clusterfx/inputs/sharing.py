"""The work that a fit's outcomes have in common, which is done for the first of them alone."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from clusterfx.inputs.data.table import Findings, Table
from clusterfx.numerics.arrays import BoolArray

_Result = TypeVar("_Result")


class SharedWork:
    """Each outcome is fitted as it would be alone, but finds some steps done already.

    What a step found in the data is noted again for each outcome, so its notes are its own fit's.
    """

    def __init__(self) -> None:
        self._steps: dict[str, tuple[BoolArray | None, Any, Findings]] = {}

    def once(
        self, step: str, work: Callable[[], _Result], table: Table, rows: BoolArray | None
    ) -> _Result:
        """A step that depends on some `rows` is done again when they change."""
        if step in self._steps:
            earlier_rows, result, findings = self._steps[step]
            if rows is None or np.array_equal(rows, earlier_rows):  # type: ignore[arg-type]
                table.recall(findings)
                return result
        before = table.findings()
        result = work()
        self._steps[step] = (rows, result, table.findings().since(before))
        return result
