"""A table's own `plot` method, with pandas' still behind it."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd

_PANDAS_KINDS = (
    *("area", "bar", "barh", "box", "density", "hexbin"),
    *("hist", "kde", "line", "pie", "scatter"),
)


class OrPandasPlot:
    """Calls that only pandas understands go to it, such as `plot.bar()` and `plot(x=, y=)`.

    So do all calls on a table that has lost the columns which its method needs.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method
        self.__doc__ = method.__doc__

    def __get__(self, table: Any, owner: type) -> Callable[..., Any]:
        if table is None:
            return self.method
        own = self.method.__get__(table)
        of_pandas = pd.DataFrame(table).plot

        @functools.wraps(own)
        def plot(*args: Any, **options: Any) -> Any:
            unknown = options.keys() - inspect.signature(own).parameters.keys()
            is_for_pandas = unknown or len(args) > 1 or options.get("kind") in _PANDAS_KINDS
            is_ours = "effect" in options or (table._is_whole() and not is_for_pandas)
            return (own if is_ours else of_pandas)(*args, **options)

        for kind in _PANDAS_KINDS:
            setattr(plot, kind, getattr(of_pandas, kind))
        return plot
