"""The table that `baseline` returns."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from clusterfx.baselines import checks
from clusterfx.baselines.first_table import FirstTable, remark_on_exact
from clusterfx.baselines.study import DescribedStudy
from clusterfx.errors import ClusterfxError, check_flag, listing
from clusterfx.notes import Reporting
from clusterfx.results.display.frame import TidyTable
from clusterfx.results.display.journal_options import read_digits
from clusterfx.results.display.naming import Renaming, check_caption
from clusterfx.results.display.sheets import Report

if TYPE_CHECKING:
    from clusterfx.results.summary import Summary

COLUMNS = ["variable", "level", "arm", "n", "mean", "sd"]
COLUMNS += ["difference", "std_error", "p_value", "standardized"]


class Baseline(TidyTable):
    """A DataFrame of each arm's traits, which can test them together and typeset itself.

    If it is filtered or sorted, both use the variables that are left.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.three_arm_trial(seed=1).data
    >>> table = cfx.baseline("pretest ~ treat | school", data, "blocked", control="none")
    >>> table["arm"].tolist()
    ['none', 'books', 'tutor']
    """

    _metadata = ["_study"]  # noqa: RUF012, as pandas declares it
    _study: DescribedStudy | None = None
    _spared = ("std_error", "standardized", "sd")

    @property
    def _constructor(self) -> type["Baseline"]:
        return Baseline

    @property
    def notes(self) -> tuple[str, ...]:
        """What to be careful of. Those that could change a conclusion were also warnings."""
        return tuple(self.attrs.get("notes", ()))

    def joint_test(self) -> pd.DataFrame:
        """The test that all the arms are alike, in all these variables and their gaps at once.

        Returns
        -------
        DataFrame
            One row: ``statistic, df_num, df_denom, p_value``, for an F-test.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> data = cfx.datasets.vaccine_study(seed=1).data
        >>> table = cfx.baseline("age + distance ~ vaccinated | village", data, "observational")
        >>> bool(table.joint_test()["p_value"].item() < 0.001)
        True
        """
        study = self._whole_study()
        if not study.has_every_arm(self):
            raise ClusterfxError(
                "The joint test is of all the arms, and this table has lost some of their rows. To "
                "test fewer arms, leave the others out of the data, and call baseline again."
            )
        traits = [trait for trait, _ in study.traits_in(self)]
        test = study.joint_test(traits)
        with Reporting() as notes:
            if np.isnan(test.p_value):
                checks.note_no_balance_test(notes)
            checks.note_rough_joint_test(study, traits, test.p_value, notes)
        columns = ["statistic", "df_num", "df_denom", "p_value"]
        return TidyTable({name: [getattr(test, name)] for name in columns})

    def summary(
        self,
        *,
        differences: bool = True,
        digits: int | None = None,
        notes: bool = True,
        labels: Mapping[Hashable, str] | None = None,
        caption: str | None = None,
        label: str | None = None,
    ) -> "Summary":
        """A table for a journal, with a column for each arm.

        Parameters
        ----------
        differences : bool
            Whether to compare the arms. Many medical journals ask for no tests here.
        digits : int, optional
            Decimal places of the means. By default each row has enough for its spread.
        notes : bool
            Whether the notes are printed below.
        labels : mapping, optional
            New names for variables, levels, arms and headings. A value that several columns
            share needs its column too, as in ``"kids: 0"`` or ``"treatment: 0"``.
        caption, label : str, optional
            The title, and the name by which LaTeX refers to the table.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex``, ``as_markdown``, ``as_csv`` and
            ``as_docx``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> data = cfx.datasets.vaccine_study(seed=1).data
        >>> table = cfx.baseline("age + sex ~ vaccinated | village", data, "observational")
        >>> "Age in years" in table.summary(labels={"age": "Age in years"}).as_latex()
        True
        """
        from clusterfx.results.summary import Summary

        check_flag("differences", differences)
        check_flag("notes", notes)
        check_caption(caption, label)
        rename = Renaming(labels)
        first = FirstTable(self._whole_study(), self, rename, read_digits(digits))
        sheets = first.with_differences() if differences else first.without_differences()
        rename.require_one_meaning_each()
        title = "Characteristics at baseline" if caption is None else caption
        texts = first.notes(differences) if notes else []
        remarks = first.remarks(differences)
        return Summary(Report(title, sheets, texts, remarks, caption is not None, label))

    def _whole_study(self) -> DescribedStudy:
        if self._study is None:
            raise ClusterfxError(
                "This table was joined with another, and no longer knows its study. Give all the "
                "variables to one call of baseline, and filter what that returns."
            )
        if lost := [name for name in COLUMNS if name not in self]:
            raise ClusterfxError(f"This table has lost the columns {listing(lost)}. Keep them all.")
        if self.empty:
            raise ClusterfxError("No row of this table is left to show.")
        return self._study

    def _remarks(self) -> list[str]:
        return [*super()._remarks(), *remark_on_exact(self), *self.notes]
