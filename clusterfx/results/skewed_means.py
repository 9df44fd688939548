"""Means whose events are enough in number, but count as too few for a t interval.

A mean of k equal, independent events has the skewness 1/√k, so a skewness is told to the user as a
number of events. In a difference, the two means' skewness largely cancels.
"""

import numpy as np

from clusterfx.notes import About, Kind, Notes
from clusterfx.numerics.arrays import FloatArray, IntArray, divide
from clusterfx.protocol import Analysis, Estimates
from clusterfx.results.checks import FEW_EVENTS

FEW_GATHERED_EVENTS = 10  # more, because a study that lacks the worst clusters looks less skewed


def note_skewed_means(
    analysis: Analysis, means: Estimates, index: IntArray, error: FloatArray, notes: Notes
) -> None:
    """For the means at these flat indices, which have this standard `error`."""
    events = means.event_counts(index)
    enough = events.rarer >= FEW_EVENTS

    by_weights = divide(1, events.skewness**2, np.inf)
    uneven = enough & (by_weights < FEW_EVENTS)
    if uneven.any():
        about = _about(analysis, means, index[uneven])
        notes.add(
            Kind.SUPPORT,
            f"For {about.whom()}, the intervals of some means are unreliable: events are rare, and "
            "some people weigh far more than others, so that a mean's events count as few as "
            f"{by_weights[uneven].min():.1f}, where it needs {FEW_EVENTS}. Effects suffer less. "
            "People weigh more if they have a large weight, or are few and stand for a whole "
            "cluster or block.",
            urgent=True,
            about=about,
        )

    by_error = divide(1, _skewness(analysis, means.flat[index], error) ** 2, np.inf)
    gathered = enough & ~uneven & (by_error < np.minimum(FEW_GATHERED_EVENTS, events.rarer / 2))
    if gathered.any():
        about = _about(analysis, means, index[gathered])
        notes.add(
            Kind.SUPPORT,
            f"For {about.whom()}, the intervals of some means may be too narrow. Much of the "
            "outcome comes from a few clusters or people, so that a mean is as uncertain as one of "
            f"{by_error[gathered].min():.1f} independent events, where it needs "
            f"{FEW_GATHERED_EVENTS}. Effects suffer less.",
            urgent=True,
            about=about,
        )


def _skewness(analysis: Analysis, mean: FloatArray, error: FloatArray) -> FloatArray:
    """error · (1/μ - 1/(c - μ)), for an outcome between 0 and a ceiling c; else 0.

    That is exact for a binomial share, and with no ceiling for a Poisson rate.
    """
    least, ceiling = analysis.outcome_range
    if analysis.follow_up is not None:
        least, ceiling = 0.0, analysis.follow_up.ceiling
    if least != 0:
        return np.zeros(len(mean))
    with np.errstate(divide="ignore", invalid="ignore"):
        return error * (1 / mean - 1 / (ceiling - mean))


def _about(analysis: Analysis, means: Estimates, index: IntArray) -> About:
    populations = np.arange(len(analysis.subgroups))
    return About.populations(analysis.subgroups, np.isin(populations, means.population_of(index)))
