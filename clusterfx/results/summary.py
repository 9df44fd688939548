"""Reports in statsmodels' clothes. Importing this is slow, so it happens on first use."""

from collections.abc import Iterable

from statsmodels.iolib import summary, table

from clusterfx.results.display.render import Report, Sheet


class _SummaryTable(table.SimpleTable):
    def __init__(self, sheet: Sheet) -> None:
        super().__init__([[str(cell) for cell in line] for line in sheet.lines()])
        self._sheet = sheet

    def as_text(self, **_: object) -> str:
        return self._sheet.as_text(self._sheet.natural_width())

    def as_html(self, **_: object) -> str:
        return self._sheet.as_html()

    def as_latex_tabular(self, *_: object, **__: object) -> str:
        return self._sheet.as_latex()

    def as_csv(self, **_: object) -> str:
        return self._sheet.as_csv()


class Summary(summary.Summary):
    """A statsmodels summary in which names and labels stay text in every format.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
    >>> print(fit.summary().tables[1].as_csv().splitlines()[0])
    ,estimate,std err,z,P>|z|,[0.025,0.975]
    """

    def __init__(self, report: Report) -> None:
        super().__init__()
        self._report = report
        self.tables = [_SummaryTable(sheet) for sheet in report.sheets if sheet.lines()]
        self.extra_txt = "\n".join(report.paragraphs())

    def add_extra_txt(self, etext: Iterable[str]) -> None:
        """Add notes of your own."""
        self._report.notes.extend([etext] if isinstance(etext, str) else etext)
        self.extra_txt = "\n".join(self._report.paragraphs())

    def as_text(self) -> str:
        """Plain text, at most 100 columns wide."""
        return self._report.as_text()

    def as_html(self) -> str:
        """An HTML fragment."""
        return self._report.as_html()

    def as_latex(self) -> str:
        """A LaTeX fragment that needs no package."""
        return self._report.as_latex()

    def as_markdown(self) -> str:
        """Markdown, with pipe tables."""
        return self._report.as_markdown()

    def as_csv(self) -> str:
        """Comma-separated values, with numbers at full precision."""
        return self._report.as_csv()

    def __repr__(self) -> str:
        return self.as_text()
