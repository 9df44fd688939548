"""Heteroskedasticity- and cluster-robust variances, without ever forming a column for a block."""

import numpy as np

from clusterfx.errors import Notes
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.numerics.blocks.adjustment import Adjustment
from clusterfx.numerics.blocks.layout import Layout
from clusterfx.numerics.blocks.leverage import correct_for_leverage
from clusterfx.numerics.blocks.pieces import ThroughSlopes


def robust_loadings(
    layout: Layout, adjustment: Adjustment, share: FloatArray, kind: str, notes: Notes
) -> tuple[FloatArray, ThroughSlopes | None, FloatArray | None]:
    """The pieces' own loadings on the means that pool strata by `share`, those through the
    slopes, and for "hc2" each subgroup's degrees of freedom. The adjustment's columns are used up.
    """
    columns, offsets = adjustment.orthonormal()
    weight = np.repeat(share, 2)
    gain = weight / layout.cells.total
    effects = -layout.by_mean(offsets * weight).T
    residual, df = adjustment.residual(), None
    if kind == "hc2":
        df = correct_for_leverage(layout, adjustment, gain, effects, residual, notes)
    else:
        residual *= _small_sample_factor(layout, adjustment)
    slopes = None
    if adjustment.kept.any():
        columns *= residual
        slopes = ThroughSlopes(effects, layout.by_piece(columns), not adjustment.interacted)
    return layout.scale_pieces(layout.by_piece(residual), gain), slopes, df


def _small_sample_factor(layout: Layout, adjustment: Adjustment) -> float:
    rows = layout.rows
    units = rows if layout.piece_cluster is None else len(np.unique(layout.piece_cluster))
    top, bottom = units * (rows - 1), (units - 1) * (rows - adjustment.parameters)
    return float(np.sqrt(divide(top, bottom, np.nan)))
