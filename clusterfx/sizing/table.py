"""The table that `power` returns."""

from typing import TYPE_CHECKING

from clusterfx.results.display.frame import TidyTable
from clusterfx.results.display.pandas_plot import OrPandasPlot
from clusterfx.sizing.answer import Answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PowerTable(TidyTable):
    """A DataFrame of plans, which prints with its assumptions and can draw its curves.

    Write ``plans["size"]`` for that column, since ``plans.size`` means something else to pandas.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> plans = cfx.power("blocked", difference=0.3, size=[10, 40], power=0.8, icc=0.1)
    >>> plans["clusters"].tolist()
    [70, 46]
    """

    _metadata = ["_answer"]  # noqa: RUF012, as pandas declares it
    _answer: Answer | None = None

    @property
    def _constructor(self) -> type["PowerTable"]:
        return PowerTable

    @property
    def notes(self) -> tuple[str, ...]:
        """What to be careful of. Those that could change the plan were also warnings."""
        return tuple(self.attrs.get("notes", ()))

    def _is_whole(self) -> bool:
        """Whether it still has the columns that a plot needs."""
        return self._answer is not None and self._answer.columns().keys() <= set(self.columns)

    @OrPandasPlot
    def plot(self, x: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw what was found, against an argument that varies.

        A single plan is drawn on its curve of power against the number of clusters or people.
        Calls such as ``plot.bar()`` and ``plot(x=, y=)`` still go to pandas.

        Parameters
        ----------
        x : str, optional
            The argument; by default the one with the most values. The others make a curve each.
        ax : Axes, optional
            Or a list, with one for each panel.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import clusterfx as cfx
        >>> sizes = {"clusters": range(20, 101, 10), "size": [10, 40]}
        >>> figure = cfx.power("blocked", difference=0.3, icc=0.1, **sizes).plot()
        >>> figure.axes[0].get_ylabel()
        'Power'
        """
        from clusterfx.sizing.curves import draw

        assert self._answer is not None
        return draw(self, self._answer, x, ax)
