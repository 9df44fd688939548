"""Bounds on an effect when some outcomes are missing (Lee 2009).

If treatment moves response one way only, the arm that responds more holds all who would respond in
either arm, and some others. To trim its highest outcomes, or its lowest, bounds the effect on the
former. With R = 1 for a responder, and the response rates p₁ ≥ p₀,

    lower = [μ₁(R · min(y - q, 0)) - μ₀(R · (y - q))] / p₀

where q is the value below which that arm's responders have the weight p₀. A bound θ has the
design's error for the outcome R · min(y - q, 0) in that arm and R · (y - q + θ) in the other, over
p₀. The upper bound is minus the lower one for -y.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from clusterfx.inference.contrasts import MeanPairs
from clusterfx.inference.intervals import critical_value, p_values, t_values
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, totals
from clusterfx.numerics.quantiles import lowest_parts
from clusterfx.protocol import POSTSTRATIFIED, WHOLE, Enrolment, Estimates

_ROUNDING = 1e-10  # in a rate
_BISECTIONS = 50


class Bounds(NamedTuple):
    """A value for each effect. Errors and df are shaped (2, effects): the lower bound's first."""

    response: FloatArray
    response_reference: FloatArray
    response_p_value: FloatArray
    trimmed: FloatArray
    limits: FloatArray
    errors: FloatArray
    df: FloatArray


def lee_bounds(people: Enrolment, means: Estimates, pairs: MeanPairs) -> Bounds:
    """For effects that each compare two of the fit's `means`, in one population."""
    count = len(pairs)
    bounds = Bounds(*np.full((4, count), np.nan), *np.full((3, 2, count), np.nan))
    population = means.population_of(pairs.first)
    for chosen in (population == WHOLE, population > WHOLE, population == POSTSTRATIFIED):
        if chosen.any():
            groups = _PeopleInMeans(people, means, int(population[chosen].min()))
            for column, values in zip(bounds, groups.bounds(pairs[chosen])):
                column[..., chosen] = values
    return bounds


def response_p_values(people: Enrolment, pairs: MeanPairs, *, by_subgroup: bool) -> FloatArray:
    """The design's tests that each effect on response is 0."""
    rates = people.estimate(1.0 * ~np.isnan(people.outcome), by_subgroup=by_subgroup)
    contrasts = pairs.in_one_outcome(rates.values.size).contrasts()
    difference = contrasts @ rates.flat
    difference[np.abs(difference) < _ROUNDING] = 0
    error = np.sqrt(rates.uncertainty.variance(contrasts))
    return p_values(t_values(difference, error), rates.uncertainty.df(contrasts))


def imbens_manski(bounds: Bounds, level: float) -> FloatArray:
    """The interval that holds the effect, wherever it is within the bounds: (2, effects).

    It reaches c errors beyond each, where T(c + their distance / the larger error) - T(-c) is the
    level. So c runs from the two-sided t, for bounds that meet, to the one-sided (2004).
    """
    lower, upper = bounds.limits
    df = bounds.df.min(axis=0)
    distance = divide(upper - lower, bounds.errors.max(axis=0))
    small, large = special.stdtrit(df, level), critical_value(level, df)
    for _ in range(_BISECTIONS):
        c = (small + large) / 2
        is_enough = special.stdtr(df, c + distance) - special.stdtr(df, -c) >= level
        small, large = np.where(is_enough, small, c), np.where(is_enough, c, large)
    return bounds.limits + np.array([-large, large]) * bounds.errors


class _Trimming(NamedTuple):
    """For each effect: the mean that is trimmed, the other, and the latter's response rate p₀."""

    more: IntArray
    fewer: IntArray
    rate: FloatArray

    def of(self, chosen: BoolArray) -> "_Trimming":
        return _Trimming(*(part[chosen] for part in self))


@dataclass(frozen=True)
class _PeopleInMeans:
    """The people behind each mean of a `population`; or if that is a subgroup, of every one."""

    people: Enrolment
    means: Estimates
    population: int

    def bounds(self, pairs: MeanPairs) -> Bounds:
        first, second = rates = self._rates[pairs.sides]
        first_is_more = first >= second - _ROUNDING
        more, fewer = np.where(first_is_more, pairs.sides, pairs.sides[::-1])
        rate = rates.min(axis=0)
        limits, errors, df = found = np.full((3, 2, len(pairs)), np.nan)
        if (known := rate > 0).any():
            found[..., known] = self._trimmed(_Trimming(more, fewer, rate).of(known))
        # So far, each is of the mean that responds more, less the other.
        found[..., ~first_is_more] = found[:, ::-1, ~first_is_more]
        limits[:, ~first_is_more] *= -1
        trimmed = 1 - divide(rate, rates.max(axis=0), np.nan)
        trimmed[trimmed < _ROUNDING] = 0
        p_value = response_p_values(self.people, pairs, by_subgroup=self._by_subgroup)
        return Bounds(first, second, p_value, trimmed, limits, errors, df)

    def _trimmed(self, trimming: _Trimming) -> FloatArray:
        """The limits, their errors and their df: (3, 2, effects)."""
        more, fewer, rate = trimming
        weights = self._weights[self._responded]
        codes = self._codes[self._responded]
        y = self._outcome[self._responded]
        sums = totals(codes, weights * y, self._count)
        # The highest outcomes are all but the lowest. A cut between two falls on the one kept.
        masses = np.array([rate, self._rates[more] - rate])
        nudge = _ROUNDING * np.array([[-1], [1]])
        cut, lowest = lowest_parts(y, weights, codes, np.array([more, more]), masses + nudge)
        lowest -= nudge * cut
        limits = (np.array([lowest[0], sums[more] - lowest[1]]) - sums[fewer]) / rate

        errors, df = np.empty((2, 2, len(rate)))
        centres = divide(sums, self._rates)
        for together in self._sharing_no_mean(trimming):
            for side, sign in enumerate((1, -1)):
                q, theta = sign * cut[side, together], sign * limits[side, together]
                errors[side, together], df[side, together] = self._errors(
                    trimming.of(together), sign * self._outcome, q, theta, sign * centres
                )
        return np.array([limits, errors, df])

    def _errors(
        self, trimming: _Trimming, y: FloatArray, q: FloatArray, theta: FloatArray, mean: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Of lower bounds θ, with their df. Those in any other mean get R · (y - its `mean`)."""
        more, fewer, rate = trimming
        cap = np.full(self._count, np.inf)
        cap[more] = q
        centre = mean.copy()
        centre[more] = q
        centre[fewer] = q - theta
        column = np.minimum(y, cap.take(self._codes))
        column -= centre.take(self._codes)
        column *= self._responded
        means = self.people.estimate(column, by_subgroup=self._by_subgroup)
        contrasts = MeanPairs(more, fewer, means.values.size).contrasts()
        error = np.sqrt(means.uncertainty.variance(contrasts)) / rate
        return error, means.uncertainty.df(contrasts)

    def _sharing_no_mean(self, trimming: _Trimming) -> Iterator[BoolArray]:
        """Sets of effects that one constructed outcome can serve, in all subgroups at once."""
        sides = np.sort(np.array([trimming.more, trimming.fewer]) % self._width, axis=0)
        comparisons, comparison = np.unique(sides.T, axis=0, return_inverse=True)
        waiting = dict(enumerate(map(set, comparisons.tolist())))
        while waiting:
            used: set[int] = set()
            together = []
            for number in list(waiting):
                if used.isdisjoint(waiting[number]):
                    used |= waiting.pop(number)
                    together.append(number)
            yield np.isin(comparison.ravel(), together)

    @property
    def _by_subgroup(self) -> bool:
        return self.population != WHOLE

    @property
    def _width(self) -> int:
        """The number of means in one population."""
        return len(self.means.arms) * len(self.means.coverages)

    @property
    def _count(self) -> int:
        return len(self.means.populations) * self._width

    @cached_property
    def _codes(self) -> IntArray:
        """The index of each person's mean. Those in no subgroup get the whole sample's."""
        people = self.people
        codes = people.arm.astype(int) * len(self.means.coverages) + people.coverage
        if self.population > WHOLE and people.subgroup is not None:
            return codes + (people.subgroup.astype(int) + 1) * self._width
        return codes + self.means.populations.index(self.population) * self._width

    @cached_property
    def _weights(self) -> FloatArray:
        """They add up to 1 in each mean."""
        weights = self.people.weights(by_subgroup=self._by_subgroup)
        return weights * divide(1, totals(self._codes, weights, self._count)).take(self._codes)

    @cached_property
    def _responded(self) -> BoolArray:
        return ~np.isnan(self.people.outcome) & (self._weights > 0)

    @cached_property
    def _outcome(self) -> FloatArray:
        """About one of its values, to keep digits; and 0 where it is missing."""
        outcome = self.people.outcome
        return np.where(self._responded, outcome - outcome[self._responded.argmax()], 0)

    @cached_property
    def _rates(self) -> FloatArray:
        """For each mean; NaN if it has nobody."""
        cell = 2 * self._codes + self._responded
        missing, responding = totals(cell, self._weights, 2 * self._count).reshape(-1, 2).T
        return divide(responding, missing + responding, np.nan)
