"""Whether the clusters' numbers treated are such as the propensity gives."""

from typing import NamedTuple

import numpy as np
from scipy import special

from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.options import Observational
from clusterfx.designs.observational.propensity import Propensity
from clusterfx.inputs.call import FitCall
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, bounded_exp
from clusterfx.numerics.clusters import Clusters

SIGNIFICANT = 0.001
LEAST_EXCESS = 0.03  # as a share of the clusters, since a large study shows any trifling misfit

_SIMULATED = 15_000  # treatments in all, but for one whole draw at least
_MOST_DRAWS = 19
_MOST_PEOPLE = 60_000  # beyond which only some clusters are drawn
_CAUSES = (Kind.DESIGN, Kind.ASSUMPTION)
_MULTIPLES = (2, 3, 4, 5)
_TRAITS = (
    *(f"a multiple of {multiple} people treated" for multiple in _MULTIPLES),
    "nobody treated",
    "everyone treated",
    "about the expected number treated",
    "a number treated that is far from the expected",
    "many fewer people treated than expected",
    "many more people treated than expected",
)
_OF_WEIGHTS = (
    "policy",
    "weighting",
    "propensity",
    "random_intercept",
    "probability",
    "participation",
    "randomization",
    "folds",
    "repeats",
    "seed",
)


class _Misfit(NamedTuple):
    trait: str
    is_commoner: bool  # than it should be


def note_misfit_counts(study: FittedStudy, call: FitCall, notes: Notes) -> None:
    """A fault that was found already may be the cause, and has a better remedy."""
    if study.weights is None or any(note.kind in _CAUSES for note in notes.urgent):
        return
    misfit = _worst_misfit(study.sample.clusters, study.weights.propensity)
    if misfit is None:
        return
    design = study.design
    cause = "Perhaps households decide together, or a quota fixed the number."
    if study.inputs.matrix is not None or design._learns():
        cause += " The estimates then rest on the outcome model alone."
    notes.add(
        Kind.ASSUMPTION,
        f"The propensity doesn't fit the clusters' counts of "
        f"{design.participation or call.formula.treatment!r}: far "
        f"{'more' if misfit.is_commoner else 'fewer'} clusters have {misfit.trait} than it gives, "
        f"so the weights are wrong. {cause} {_advice(design, call)}",
        urgent=True,
    )


def _advice(design: Observational, call: FitCall) -> str:
    if not design.random_intercept:
        return f"First let the clusters differ in keenness: {call.setting(random_intercept=None)}."
    if isinstance(design.propensity, str) and design.propensity != "1":
        call = call.adding(design.propensity.lstrip("~ "))
    variance = None if design.variance == "sandwich" else "small_sample"
    call = call.setting(estimator="reg", variance=variance, **dict.fromkeys(_OF_WEIGHTS))
    if not isinstance(call.options.get("outcome"), str):
        call = call.setting(outcome=None)
    policy = ", under the independent policy" if design.policy == "correlated" else ""
    return f"An outcome model needs no propensity{policy}: {call}."


def _worst_misfit(clusters: Clusters, propensity: Propensity) -> _Misfit | None:
    """Set each cluster's count among some that are drawn from its fitted law, with a fixed seed.

    If that law is right, the observed count is as likely to have a trait as any of them. So the
    number of observed counts that have it is a sum of coins whose chances are known. Its tails are
    at most those of the binomial with their mean chance (Hoeffding 1956).
    """
    predictor = propensity.predictor()
    response = propensity.data.response
    if len(response) > _MOST_PEOPLE:
        chosen = np.arange(0, len(clusters), len(response) // _MOST_PEOPLE + 1)
        rows = clusters.rows(chosen)
        clusters, predictor, response = (
            Clusters(clusters.sizes[chosen]),
            predictor[rows],
            response[rows],
        )
    odds = bounded_exp(predictor)
    counts = np.vstack([clusters.sum(response), _draw_counts(clusters, odds, propensity.sigma)])
    has_trait = _traits(counts, clusters, odds / (1 + odds), propensity.sigma)

    chance = has_trait.mean(axis=1)  # (traits, clusters)
    is_open = (chance > 0) & (chance < 1)
    coins = is_open.sum(axis=1)
    observed = (has_trait[:, 0] & is_open).sum(axis=1)
    expected = (chance * is_open).sum(axis=1)
    mean_chance = expected / np.maximum(coins, 1)
    at_most = special.bdtr(observed, coins, mean_chance)
    at_least = special.bdtrc(observed - 1, coins, mean_chance)
    p_values = 2 * np.minimum(at_most, at_least) * len(_TRAITS)
    # The observed count is one of those behind each chance, which shrinks its excess.
    excess = (observed - expected) / (len(clusters) * (1 - 1 / len(counts)))
    misfits = (p_values < SIGNIFICANT) & (np.abs(excess) > LEAST_EXCESS)
    if not misfits.any():
        return None
    worst = np.where(misfits, np.abs(excess), 0).argmax()
    return _Misfit(_TRAITS[worst], bool(excess[worst] > 0))


def _draw_counts(clusters: Clusters, odds: FloatArray, sigma: float) -> FloatArray:
    """(draws, clusters). Someone is treated if a uniform number's odds are under their own."""
    rng = np.random.default_rng(0)
    draws = min(max(_SIMULATED // len(odds), 1), _MOST_DRAWS)
    keenness = np.exp(sigma * rng.standard_normal((draws, len(clusters))))
    uniform = rng.random((draws, len(odds)))
    return clusters.sum(uniform < (1 - uniform) * odds * keenness.repeat(clusters.sizes, axis=1))


def _traits(counts: FloatArray, clusters: Clusters, chance: FloatArray, sigma: float) -> BoolArray:
    """Whether each count has each of `_TRAITS`: (traits, counts, clusters)."""
    expected = clusters.sum(chance)
    variance = clusters.sum(chance - chance * chance)
    distance = (counts - expected) / np.sqrt(variance + (sigma * variance) ** 2 + 1e-9)
    whole = counts.astype(np.int32)
    return np.array(
        [
            *(whole // multiple * multiple == whole for multiple in _MULTIPLES),
            whole == 0,
            whole == clusters.sizes,
            np.abs(distance) < 0.5,
            np.abs(distance) > 2,
            distance < -1,
            distance > 1,
        ]
    )
