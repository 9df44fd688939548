"""Every estimator here is a weighted mean, in each stratum and arm, of one value per cluster.

They are those of Xiong and Higgins, one to a file.
"""

from clusterfx.designs.cre_pps.estimators.base import (
    ClusterMeans,
    ClusterValues,
    SampledEstimator,
)
from clusterfx.designs.cre_pps.estimators.des_raj import DES_RAJ
from clusterfx.designs.cre_pps.estimators.difference_in_means import DIFFERENCE_IN_MEANS
from clusterfx.designs.cre_pps.estimators.hajek import HAJEK
from clusterfx.designs.cre_pps.estimators.horvitz_thompson import HORVITZ_THOMPSON

ESTIMATORS: dict[str, SampledEstimator] = {
    "ht": HORVITZ_THOMPSON,
    "dim": DIFFERENCE_IN_MEANS,
    "hajek": HAJEK,
    "des_raj": DES_RAJ,
}

__all__ = ["ESTIMATORS", "ClusterMeans", "ClusterValues", "SampledEstimator"]
