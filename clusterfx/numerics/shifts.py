"""The shift δ of a logistic model's intercept that gives a coverage α.

It solves Σ_j w_j E_b expit(η_j + δ + b) = α, for b normal and weights w that sum to 1.
"""

import numpy as np
from scipy import special

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import FloatArray, expit
from clusterfx.numerics.lattice import REACH, points_over

_GRID_STEP = 0.01  # cubic interpolation then errs by less than 1e-10
_MOST_STEPS = 200
_TOLERANCE = 1e-10


def shifts_for_coverages(
    predictor: FloatArray, weights: FloatArray, sigma: float, coverages: FloatArray
) -> FloatArray:
    grid, grid_mass = _condense(predictor, weights)
    z = points_over(-REACH, REACH, 0.5 / max(sigma, 1)) if sigma else np.zeros(1)
    density = np.exp(-(z**2) / 2)
    # The law of η + b.
    points = np.add.outer(grid, sigma * z).ravel()
    mass = np.outer(grid_mass, density / density.sum()).ravel()
    return np.array([_solve(points, mass, coverage) for coverage in coverages])


def _condense(values: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A few grid points and masses that give any smooth function the same weighted sum.

    Each value's weight is shared among the four points around it, by Lagrange's cubic.
    """
    below = np.floor(values / _GRID_STEP)  # the grid point below each value
    t = values / _GRID_STEP - below
    first = below.min() - 1
    below = (below - first).astype(int)
    shares = {
        -1: -t * (t - 1) * (t - 2) / 6,
        0: (t + 1) * (t - 1) * (t - 2) / 2,
        1: -(t + 1) * t * (t - 2) / 2,
        2: (t + 1) * t * (t - 1) / 6,
    }
    mass = np.zeros(below.max() + 3)
    for offset, share in shares.items():
        mass += np.bincount(below + offset, weights * share, len(mass))
    used = np.flatnonzero(mass)
    return (used + first) * _GRID_STEP, mass[used]


def _solve(points: FloatArray, mass: FloatArray, coverage: float) -> float:
    """Newton's method on the logit of the mean chance, with long steps damped."""
    if coverage > 0.5:  # by symmetry, to keep the digits of 1 - coverage
        return -_solve(-points, mass, 1 - coverage)
    target = special.logit(coverage)
    shift = target - points @ mass
    for _ in range(_MOST_STEPS):
        chance = expit(points + shift)
        mean = chance @ mass
        slope = (chance - chance * chance) @ mass
        step = (target - special.logit(mean)) * mean * (1 - mean) / slope
        shift += np.copysign(np.log1p(abs(step)), step)
        if abs(step) < _TOLERANCE:
            return float(shift)
    raise ClusterfxError(f"No intercept was found that gives the coverage alpha={coverage:g}.")
