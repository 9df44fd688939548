"""Events over person-time in a blocked trial."""

from dataclasses import dataclass, replace

import numpy as np

from clusterfx.blocks.adjustment import Adjusted
from clusterfx.blocks.estimate import BlockFit, BlockModel, Rescaling, count_events
from clusterfx.blocks.plan import Plan
from clusterfx.numerics.arrays import FloatArray, totals
from clusterfx.numerics.rates import Rates


def fit_rates(model: BlockModel, events: FloatArray, time: FloatArray) -> BlockFit:
    """r = μ(events) / μ(time), with the variance of the outcome r + (events - r · time) / μ(time).

    Each row takes its own mean's r. The events and the time are each adjusted for the covariates
    first, as they are in the estimate: one regression of their combination would fit better than
    the estimate does, and give too small an error. Subgroups are averaged by their person-time.
    """
    plan = model.plan
    layout = plan.layout
    events, time = layout.rows.select(events), layout.rows.select(time)
    of_events = plan.adjustment.adjust(events)
    of_time = plan.adjustment.adjust(time)
    mean_time = np.where(plan.comparable, plan.pool(of_time.means), np.nan)
    rates = Rates.of(plan.pool(of_events.means), mean_time)

    of_cell = rates[layout.subgroup]
    means = np.nan_to_num(of_cell.value) + of_cell.linearised(of_events.means, of_time.means)
    within = of_cell.linearised(of_events.within, of_time.within, layout.cells.codes)
    linearised = Adjusted(means, within)

    rescaling = None
    if model.assumes_common_effect:
        outcome = within + means.ravel()[layout.cells.codes]
        rescaling = _RescalingOfRates.of(model, outcome)
    person_time = totals(layout.cells.codes, layout.cells.weigh(time), layout.units.size)
    return replace(
        model.fit_adjusted(linearised),
        means=rates.value,
        size=totals(layout.cell_subgroup, person_time, layout.subgroups),
        events=count_events(plan, events),
        rescaling=rescaling,
        rates=rates,
    )


@dataclass(frozen=True)
class _RescalingOfRates(Rescaling):
    """Its outcome is adjusted already."""

    def fit(self, factors: FloatArray) -> BlockFit:
        plan = Plan(self.rows, self.method)
        means, within = plan.layout.cells.split(self.rescaled(factors))
        adjusted = Adjusted(means.reshape(-1, self.rows.arms), within)
        return BlockModel(plan, self.variance, self.corrected).fit_adjusted(adjusted)
