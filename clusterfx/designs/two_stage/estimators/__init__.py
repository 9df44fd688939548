"""The estimators of one arm's means, one to a file."""

from clusterfx.designs.two_stage.estimators.base import Arm, ArmEstimator, ArmMeans
from clusterfx.designs.two_stage.estimators.hajek import HAJEK
from clusterfx.designs.two_stage.estimators.horvitz_thompson import HORVITZ_THOMPSON
from clusterfx.designs.two_stage.estimators.natural import NATURAL

ESTIMATORS: dict[str, ArmEstimator] = {
    "ht": HORVITZ_THOMPSON,
    "hajek": HAJEK,
    "natural": NATURAL,
}

__all__ = ["ESTIMATORS", "Arm", "ArmEstimator", "ArmMeans"]
