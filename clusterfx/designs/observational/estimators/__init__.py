"""The estimators of one population's means, one to a file."""

from clusterfx.designs.observational.estimators.base import (
    Estimator,
    Ingredients,
    OutcomeUse,
    Tags,
)
from clusterfx.designs.observational.estimators.cross_fitted import CrossFitted
from clusterfx.designs.observational.estimators.doubly_robust import DoublyRobust
from clusterfx.designs.observational.estimators.hajek import Hajek
from clusterfx.designs.observational.estimators.ipw import Ipw
from clusterfx.designs.observational.estimators.regression import Regression
from clusterfx.designs.observational.estimators.weight_as_covariate import WeightAsCovariate
from clusterfx.designs.observational.estimators.weighted_regression import WeightedRegression

ESTIMATORS: dict[str, type[Estimator]] = {
    "dr": DoublyRobust,
    "ipw": Ipw,
    "hajek": Hajek,
    "reg": Regression,
    "dr_wls": WeightedRegression,
    "dr_picov": WeightAsCovariate,
    "dml": CrossFitted,
}

__all__ = ["ESTIMATORS", "Estimator", "Ingredients", "OutcomeUse", "Tags"]
