"""A shape's claims over many studies, and the limits that they must keep."""

import contextlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import clusterfx as cfx
from validation.atlas.conservative import why_conservative
from validation.atlas.features import Shape
from validation.atlas.recording import Claim, FittedStudy
from validation.atlas.studies import SIMULATORS

MOST_MISSES = 0.07
MOST_EXCUSED = 0.1
MOST_WARNINGS = 0.1  # of ordinary studies, and of intervals that need none
MOST_ERROR_RATIO = 1.5
ENOUGH_COVERAGE = 0.94  # for a warning of a narrow interval to be needless
SHRUNK = 0.7

_TOO_FEW = frozenset({"SupportWarning"})
# A release from before the five kinds has only the last class, which can't say that data are few.
_CAUTIONS = _TOO_FEW | {"IntervalWarning", "AssumptionWarning", "ClusterfxWarning"}
_FEWEST_FOR_SPREAD = 50


@dataclass(frozen=True)
class Record:
    """`claims` are of the shape's own options, and `remedied` of those that its warnings advise."""

    shape: Shape
    studies: int
    refused: int
    warned: int
    doubted: int  # the studies that were said not to be what the call says
    claims: pd.DataFrame
    remedied: pd.DataFrame

    @property
    def excused(self) -> pd.Series:
        excuses = _TOO_FEW if self.shape.recommended else _CAUTIONS
        return _warned_of(self.claims, excuses)

    def misses(self, width: float = 1.0) -> pd.DataFrame:
        """Each claim's `count` of unexcused misses, `of` so many, at this share of its width."""
        return _counts(self.claims, (self.claims["reach"] > width) & ~self.excused)

    def error_ratios(self) -> pd.DataFrame:
        """Each estimate's mean error over its spread, where no stated reason lets that be large."""
        claims = self.claims[~self.excused & ~_warned_of(self.claims, {"first stage"})]
        groups = claims.dropna(subset=["deviation", "error"]).groupby(["family", "name"])
        ratios = pd.DataFrame(
            {"ratio": groups["error"].mean() / groups["deviation"].std(), "of": groups.size()}
        )
        conservative = [bool(why_conservative(self.shape, *key)) for key in ratios.index]
        ratios["ratio"] = ratios["ratio"].mask(
            np.array(conservative, bool) & (ratios["ratio"] > 1), 1
        )
        return ratios[ratios["of"] >= _FEWEST_FOR_SPREAD]

    def needless_warnings(self, chance: float = 1.0) -> pd.DataFrame:
        """For each population whose differences all cover enough, how often they are called narrow.

        With a `chance` under 1, their coverage must be over that limit beyond such a chance.
        """
        claims = self.claims[self.claims["family"] == "difference"]
        claims = claims.assign(subgroup=claims["subgroup"].fillna("everyone"))
        claims = claims[claims["name"].str.match("(?!complier|ate_post)")]
        misses = _counts(claims, claims["reach"] > 1, ["subgroup", "name"])
        enough = misses["count"] <= (1 - ENOUGH_COVERAGE) * misses["of"]
        enough &= stats.binom.cdf(misses["count"], misses["of"], 1 - ENOUGH_COVERAGE) <= chance
        told = _counts(claims, _warned_of(claims, {"IntervalWarning"}), ["subgroup", "name"])
        return told[enough.groupby("subgroup").transform("all")]

    def faults(self, chance: float, width: float = 1.0) -> list[str]:
        """What passes its limit by so much that luck would do it with less than this chance."""
        missed_again = (self.remedied["reach"] > width) & ~_warned_of(self.remedied, _TOO_FEW)
        rates = {
            "misses": (self.misses(width), MOST_MISSES),
            "the remedy's misses": (_counts(self.remedied, missed_again), MOST_MISSES),
        }
        if self.shape.ordinary and self.shape.recommended:
            warned = pd.DataFrame({"count": self.warned, "of": self.studies}, ["the fit"])
            rates["warnings"] = (warned, MOST_WARNINGS)
        if self.shape["method"] == "default":
            rates["needless warnings"] = (self.needless_warnings(0.1), MOST_WARNINGS)
        faults = []
        for what, (counts, limit) in rates.items():
            over = counts[stats.binom.sf(counts["count"] - 1, counts["of"], limit) < chance]
            if len(over):
                faults.append(_worst(what, over["count"] / over["of"]))
        if self.shape.recommended:
            ratios = self.error_ratios()
            luck = stats.norm.isf(chance) / np.sqrt(2 * ratios["of"])
            off = ratios["ratio"][np.abs(np.log(ratios["ratio"])) > np.log(MOST_ERROR_RATIO) + luck]
            if len(off):
                faults.append(_worst("error over spread", off))
        return faults


def simulate(shape: Shape, studies: int, seed: list[int]) -> Record:
    rng = np.random.default_rng(seed)
    claims: list[Claim] = []
    remedied: list[Claim] = []
    refused = warned = doubted = 0
    with threadpool_limits(1):
        for _ in range(studies):
            study = SIMULATORS[shape.design](shape, rng)
            try:
                fitted = FittedStudy(shape, study)
            except cfx.ClusterfxError:
                refused += 1
                continue
            claims += fitted.claims()
            warned += fitted.said.any_but_gaps
            doubted += fitted.said.any_other_call
            if not shape.recommended and (remedies := fitted.said.remedies):
                with contextlib.suppress(cfx.ClusterfxError):
                    remedied += FittedStudy(shape, study, remedies).differences()
    tables = (pd.DataFrame(own, columns=Claim._fields) for own in (claims, remedied))
    return Record(shape, studies - refused, refused, warned, doubted, *tables)


def _warned_of(claims: pd.DataFrame, classes: frozenset[str] | set[str]) -> pd.Series:
    return pd.Series([bool(own & classes) for own in claims["warnings"]], claims.index, dtype=bool)


def _counts(
    claims: pd.DataFrame, flagged: pd.Series, keys: list[str] | None = None
) -> pd.DataFrame:
    groups = flagged.groupby([claims[key] for key in keys or ["family", "name"]])
    return pd.DataFrame({"count": groups.sum(), "of": groups.size()})


def _worst(what: str, values: pd.Series) -> str:
    key = values.idxmax()
    more = f" and {len(values) - 1} more" if len(values) > 1 else ""
    return f"{what} {values.max():.3f} for {key if isinstance(key, str) else ' '.join(key)}{more}"
