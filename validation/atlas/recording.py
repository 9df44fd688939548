"""All that one study's fit claims, each claim set beside the truth and the warnings about it."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

import clusterfx as cfx
from validation.atlas.features import Shape
from validation.atlas.people import hidden_tie
from validation.atlas.studies import AVERAGED, Study

Row = dict[str, Any]

# Each effect's first and second treatment, and whether the second is at the reference.
_EFFECTS = {
    "ate": (1, 0, False),
    "ate_poststratified": (1, 0, False),
    "direct": (1, 0, False),
    "indirect": (0, 0, True),
    "indirect_treated": (1, 1, True),
    "total": (1, 0, True),
    "overall": (None, None, True),
}
# For each scale, the link of a mean, and what takes an effect to the difference of two links.
_SCALES: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "difference": (lambda mean: mean, lambda effect: effect),
    "ratio": (np.log, np.log),
    "efficacy": (np.log, lambda effect: np.log(1 - effect)),
    "odds_ratio": (logit, np.log),
}
_CURVE = np.linspace(0.35, 0.55, 5)


class Claim(NamedTuple):
    """An interval, a band or a test.

    `reach` is how far out the truth lies, in units of the interval's arm: it is missed beyond 1.
    A test reaches 0 or infinity, and so does a claim that is missing.
    """

    family: str  # a scale, "mean", "band", "bounds", "hidden", or a test's name
    name: str
    subgroup: Any
    reach: float
    deviation: float  # the estimate less the truth, and its standard error, on the link's scale
    error: float
    warnings: frozenset[str]  # the classes of those that are about it


class Said:
    """The warnings of some calls. One that doesn't say what rows it is about is about all."""

    def __init__(self, earlier: "Said | None" = None) -> None:
        self.notes: list[tuple[str, Any]] = list(earlier.notes) if earlier else []

    def during(self, call: Callable[[], Any]) -> Any:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cfx.ClusterfxWarning)
            result = call()
        for warning in caught:
            if issubclass(warning.category, cfx.ClusterfxWarning):
                notes = getattr(warning.message, "_notes", [None])
                self.notes += [(warning.category.__name__, note) for note in notes]
        return result

    def about(self, rows: list[Row]) -> frozenset[str]:
        """A weak first stage is a class apart, since Fieller's interval must hold all the same."""
        return frozenset(
            "first stage" if _of_first_stage(note) else name
            for name, note in self.notes
            if note is None or any(note.concerns(row) for row in rows)
        )

    @property
    def any_but_gaps(self) -> bool:
        return any(not note or not note.text.startswith("Missing values") for _, note in self.notes)

    @property
    def any_other_call(self) -> bool:
        """Whether a check said that the study is not what the call says."""
        return any(note and "cfx.fit(" in note.text for _, note in self.notes)

    @property
    def remedies(self) -> dict[str, Any]:
        """But for another policy, which has another truth."""
        advised = [note.remedy for _, note in self.notes if note and "policy" not in note.remedy]
        return {name: value for remedy in advised for name, value in remedy.items()}


def _of_first_stage(note: Any) -> bool:
    effects = [effect for rows in note.about for effect in rows.effects or ["any"]] if note else []
    return bool(effects) and all(effect.startswith("complier") for effect in effects)


class FittedStudy:
    """It raises what the fit does."""

    def __init__(self, shape: Shape, study: Study, remedies: dict[str, Any] | None = None) -> None:
        self.shape = shape
        self._truths = study.truth
        self.mean = functools.cache(self._mean)
        self.said = Said()
        options = study.options | (remedies or {})
        self.fit = self.said.during(lambda: cfx.fit(study.formula, study.data, **options))
        self._fit_spoiled = functools.partial(cfx.fit, study.formula, study.spoiled, **options)
        self.rows = _rows(Said().during(self.fit.effects))  # those of `params`
        self.truths = np.array([self._truth(row, "difference") for row in self.rows])

    def _mean(self, treatment: int | None, alpha: float | None, subgroup: Any) -> np.ndarray:
        """Of the outcome and of uptake, unless the outcome is a rate."""
        mean = self._truths.mean(treatment, alpha, subgroup)
        return mean / mean[1] if self.shape["measure"] == "rate" else mean

    def claims(self) -> Iterator[Claim]:
        yield from self.differences()
        yield from self._means()
        asks = self.shape["asks"]
        if asks in _SCALES:
            yield from self._ratios(asks)
        elif asks == "bands":
            yield from self._bands()
        elif asks == "tests":
            yield from self._tests()
        elif asks == "bounds":
            yield from self._bounds()
        elif asks == "hidden":
            yield from self._corrected()

    def differences(self) -> Iterator[Claim]:
        return self._effects("difference", self.rows, self.said)

    def _ratios(self, scale: str) -> Iterator[Claim]:
        said = Said(self.said)
        try:
            table = said.during(lambda: self.fit.effects(scale=scale))
        except cfx.ClusterfxError:  # no mean has any events
            return iter(())
        return self._effects(scale, _rows(table), said)

    def _effects(self, scale: str, rows: list[Row], said: Said) -> Iterator[Claim]:
        for row in rows:
            if np.isfinite(truth := self._truth(row, scale)):
                found = _beside(row, truth, _SCALES[scale][1])
                yield Claim(scale, _name(row), row["subgroup"], *found, said.about([row]))

    def _truth(self, row: Row, scale: str) -> float:
        name = row["effect"].removeprefix("complier_")
        subgroup = AVERAGED if name == "ate_poststratified" else row["subgroup"]
        one, other = (self.mean(*side, subgroup) for side in _sides(row))
        link, _ = _SCALES[scale]
        with np.errstate(divide="ignore", invalid="ignore"):
            if row["effect"] != name:
                on_outcome, on_uptake = one - other
                return on_outcome / on_uptake
            return link(one[0]) - link(other[0])

    def _means(self) -> Iterator[Claim]:
        said = Said(self.said)
        for row in _rows(said.during(self.fit.means)):
            treatment = None if row["treatment"] is None else int(row["treatment"])
            truth = self.mean(treatment, row["alpha"], row["subgroup"])[0]
            if np.isfinite(truth):
                whose = "everyone" if treatment is None else f"arm {treatment}"
                name = _name(row | {"effect": whose})
                found = _beside(row, truth, lambda mean: mean)
                about = self._about_mean(said, treatment, row["alpha"], row["subgroup"])
                yield Claim("mean", name, row["subgroup"], *found, about)

    def _about_mean(
        self, said: Said, treatment: int | None, alpha: float | None, subgroup: Any
    ) -> frozenset[str]:
        """Notes name effects. One is about a mean if it is about every effect that uses it."""
        users = [
            row
            for row in self.rows
            if row["subgroup"] == subgroup
            and not row["effect"].startswith(("complier", "ate_post"))
            and (treatment, alpha) in _sides(row)
        ]
        if not users:
            users = [{"effect": "none", "subgroup": subgroup, "alpha": alpha}]
        return frozenset.intersection(*(said.about([row]) for row in users))

    def _bands(self) -> Iterator[Claim]:
        said = Said(self.said)
        alpha = _CURVE if self.shape.design == "observational" else None
        rows = _rows(said.during(lambda: self.fit.effects(alpha, simultaneous=True)))
        curves: dict[tuple[str, Any], list[Row]] = {}
        for row in rows:
            curves.setdefault((row["effect"], row["subgroup"]), []).append(row)
        for (effect, subgroup), curve in curves.items():
            points = list(self._effects("difference", curve, said))
            if len(points) > 1:
                name = _name({"effect": effect, "subgroup": subgroup})
                reach = max(point.reach for point in points)
                yield Claim("band", name, subgroup, reach, np.nan, np.nan, said.about(curve))

    def _bounds(self) -> Iterator[Claim]:
        """Their `reach` is from the nearer bound, and 0 between them."""
        said = Said()
        try:
            rows = _rows(said.during(lambda: self._fit_spoiled().attrition()))
        except cfx.ClusterfxError:  # the controls' outcomes are too few to fit
            return
        for row in rows:
            if np.isfinite(truth := self._truth(row, "difference")):
                lower, upper = np.array([row["lower"], row["upper"]], dtype=float)
                nearest = {"estimate": np.clip(truth, lower, upper), "std_error": None}
                reach, _, _ = _beside(row | nearest, truth, lambda effect: effect)
                about = said.about([row])
                yield Claim("bounds", _name(row), row["subgroup"], reach, np.nan, np.nan, about)

    def _corrected(self) -> Iterator[Claim]:
        said = Said()
        try:
            table = said.during(lambda: self._fit_spoiled().effects(hidden=hidden_tie(self.shape)))
        except cfx.ClusterfxError:  # sigma is estimated at 0
            return
        for claim in self._effects("difference", _rows(table), said):
            yield claim._replace(family="hidden")

    def _tests(self) -> Iterator[Claim]:
        """Of hypotheses that are true."""
        known = np.flatnonzero(np.isfinite(self.truths))
        if not len(known):
            return
        each = np.eye(len(self.rows))
        if len(known) > 1:
            yield self._t_test("first less last", each[known[0]] - each[known[-1]])
        if len(known) > 2:
            yield self._t_test("last two", each[known[-2]] - 2 * each[known[-1]])
        offers = [i for i in known if not self.rows[i]["effect"].startswith("complier")]
        for subgroup in (None, "member"):
            chosen = [i for i in offers if self.rows[i]["subgroup"] == subgroup]
            chosen = [i for i in chosen if self.rows[i]["effect"] != "ate_poststratified"]
            if len(chosen) > 1:
                yield self._wald_test(subgroup, chosen)
        alike = self.shape["effect"] in ("constant", "people", "clusters")
        alike &= self.shape["sizes"] != "singletons" or self.shape.design == "blocked"
        if alike and {"member", "other"} <= {row["subgroup"] for row in self.rows}:
            yield from self._subgroup_tests()

    def _t_test(self, name: str, weights: np.ndarray) -> Claim:
        said = Said(self.said)
        involved = np.flatnonzero(weights)
        truth = weights[involved] @ self.truths[involved]
        (row,) = _rows(said.during(lambda: self.fit.t_test((weights[None], truth))))
        reach, deviation, error = _beside(row, truth, lambda effect: effect)
        if row["p_value"] is not None and row["p_value"] < 0.05:
            reach = max(reach, 1 + 1e-9)
        about = said.about([self.rows[i] for i in involved])
        return Claim("t_test", name, None, reach, deviation, error, about)

    def _wald_test(self, subgroup: Any, chosen: list[int]) -> Claim:
        said = Said(self.said)
        hypotheses = (np.eye(len(self.rows))[chosen], self.truths[chosen])
        try:
            (row,) = _rows(said.during(lambda: self.fit.wald_test(hypotheses)))
        except cfx.ClusterfxError:  # so few clusters tie the estimates, though not the truths
            row = {"p_value": None}
        about = said.about([self.rows[i] for i in chosen])
        return _test("wald_test", _name({"effect": "all", "subgroup": subgroup}), row, about)

    def _subgroup_tests(self) -> Iterator[Claim]:
        said = Said(self.said)
        for row in _rows(said.during(self.fit.test_subgroups)):
            rows = [row | {"subgroup": subgroup} for subgroup in ("member", "other")]
            if np.isfinite(self._truth(rows[0], "difference")):
                yield _test("test_subgroups", _name(row), row, said.about(rows))


def _sides(row: Row) -> list[tuple[Any, Any]]:
    """The treatment and coverage of an effect's first mean, and of its second."""
    if "arm" in row:
        return [(row["arm"], None), (row["reference"], None)]
    first, second, across = _EFFECTS[row["effect"].removeprefix("complier_")]
    return [(first, row["alpha"]), (second, row["reference"] if across else row["alpha"])]


def _rows(table: pd.DataFrame) -> list[Row]:
    """With None for what is missing, and without a curve's point at its reference."""
    cells = np.asarray(table, dtype=object)
    cells = np.where(pd.isna(cells), None, cells)
    rows = [dict(zip(table.columns, row)) for row in cells]
    return [row for row in rows if row.get("alpha") is None or row["alpha"] != row.get("reference")]


def _name(row: Row) -> str:
    at = row.get("arm", row.get("alpha"))
    subgroup = row.get("subgroup")
    return (
        row["effect"]
        + (f"({at})" if at is not None else "")
        + (f"[{subgroup}]" if subgroup else "")
    )


def _beside(row: Row, truth: float, link: Callable[[Any], Any]) -> tuple[float, float, float]:
    """A claim's `reach`, `deviation` and `error`."""
    values = np.array([row[name] for name in ("estimate", "conf_low", "conf_high")], dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate, *limits = link(values)
        arm = (np.max(limits) if truth > estimate else np.min(limits)) - estimate
        reach = abs((truth - estimate) / arm) if abs(truth - estimate) > 1e-12 else 0.0
    error = np.nan if row["std_error"] is None else row["std_error"]
    return np.nan_to_num(reach, nan=np.inf, posinf=np.inf), estimate - truth, error


def _test(family: str, name: str, row: Row, about: frozenset[str]) -> Claim:
    accepts = row["p_value"] is not None and row["p_value"] >= 0.05
    return Claim(family, name, None, 0.0 if accepts else np.inf, np.nan, np.nan, about)
