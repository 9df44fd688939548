"""A design's uncertainty, made larger for some populations."""

from collections.abc import Sequence

import numpy as np

from clusterfx.numerics.arrays import FloatArray
from clusterfx.numerics.person_time import Widening
from clusterfx.protocol.estimates import POSTSTRATIFIED, WHOLE
from clusterfx.protocol.uncertainty import Contrasts, Uncertainty, least_involved


class Widened(Uncertainty):
    """A row takes the most cautious `widening` of the populations that it involves.

    The subgroups' average takes the whole sample's.
    """

    def __init__(
        self, plain: Uncertainty, widening: Widening, populations: Sequence[int], means_of_each: int
    ) -> None:
        self._plain = plain
        self.sharper = plain.sharper
        population = [WHOLE if own == POSTSTRATIFIED else own for own in populations]
        self._by_mean = Widening(*np.repeat(np.array(widening)[:, population], means_of_each, 1))

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        return self._factor(contrasts) * self._plain.variance(contrasts, delta=delta)

    def df(self, contrasts: Contrasts) -> FloatArray:
        df = self._plain.df(contrasts)
        fewer = df * np.minimum(least_involved(contrasts, self._by_mean.df), 1)
        fewer = np.minimum(fewer, least_involved(contrasts, self._by_mean.most_df))
        return np.maximum(fewer, np.minimum(df, 1))

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        root = np.sqrt(self._factor(contrasts))
        return self._plain.covariance(contrasts) * np.outer(root, root)

    def rests_on_small_blocks(self, contrasts: Contrasts) -> bool:
        return self._plain.rests_on_small_blocks(contrasts)

    def _factor(self, contrasts: Contrasts) -> FloatArray:
        return np.maximum(-least_involved(contrasts, -self._by_mean.variance), 1)
