"""A plan in words, fit to paste into a protocol."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clusterfx.errors import in_prose
from clusterfx.results.effects import EFFECTS
from clusterfx.sizing.answer import Answer
from clusterfx.sizing.one_stage import SamplePlanner, Split
from clusterfx.sizing.plans import PAIRS, OutcomeKind, Plans
from clusterfx.sizing.solving import smallest_difference, step_of
from clusterfx.sizing.two_stage import TwoStagePlanner
from clusterfx.sizing.whole_numbers import is_whole, number_treated
from clusterfx.sizing.wording import number, percent


@dataclass(frozen=True)
class ProtocolText:
    """One plan is told in full. Of a grid it tells what holds for all, and points to the table."""

    answer: Answer

    def paragraphs(self) -> list[str]:
        """What is planned, and what is assumed."""
        planned = [*self._design(), *self._result(), *self._method()]
        return [" ".join(planned), " ".join(self._assumptions())]

    def analysis(self) -> str:
        plans = self.plans
        arguments = self.answer.question.planner.analysis(plans)
        if (plans.compliance < 1).any() and plans.outcome is not OutcomeKind.RATE:
            arguments.append("uptake=...")
        text = f"The analysis is cfx.fit(..., {', '.join(arguments)})."
        if (plans.r2_people * plans.r2_clusters > 0).any():
            text += (
                " For a covariate x to explain all that it can, both within clusters and between "
                "them, write x + peers(x)."
            )
        return text

    @property
    def plans(self) -> Plans:
        return self.answer.plans

    def _value(self, name: str) -> float | None:
        """None if it differs between the plans."""
        values = self.answer.argument(name)
        return float(values[0]) if (values == values[0]).all() else None

    def _is(self, name: str) -> str:
        value = self._value(name)
        return f"as in the column {name}" if value is None else number(value)

    def _share(self, name: str) -> str:
        value = self._value(name)
        return f"the share {name}" if value is None else f"{100 * value:.4g}%"

    def _design(self) -> Iterator[str]:
        planner = self.answer.question.planner
        count = self._value("clusters")
        units = self.plans.units if count is None else f"{number(count)} {self.plans.units}"
        if isinstance(planner, TwoStagePlanner):
            yield from self._two_stages(planner, units)
        elif isinstance(planner, SamplePlanner):
            yield f"The trial samples {units} in proportion to their population."
            yield f"It randomizes them{self._in_blocks('strata')}, {self._arms()}."
        else:
            yield f"The trial randomizes {units}{self._in_blocks('blocks')}, {self._arms()}."
        if not self.plans.one_by_one:
            yield self._sizes("sampled " * isinstance(planner, SamplePlanner))

    def _in_blocks(self, noun: str) -> str:
        blocks = self._value("blocks")
        if blocks == 1:
            return ""
        if Split.of(self.plans).is_paired.all():
            return " in pairs"
        return f" within {noun}" if blocks is None else f" within {number(blocks)} {noun}"

    def _arms(self) -> str:
        plans = self.plans
        split = Split.of(plans)
        is_even = (split.blocks[1] == 0) | (plans.blocks == PAIRS) | (plans.blocks == 1)
        is_exact = (is_even & is_whole(plans.treated * split.in_block[0])).all()
        if len(plans) == 1 and (is_exact or plans.blocks.item() == 1):
            treated, controls = (number(split.total(arm).item()) for arm in split.arms)
            return f"{treated} to treatment and {controls} to control"
        if len(plans) == 1:
            _, share = self.answer.question.planner.shares_treated(plans)
            return f"and treats about {number(round((share * plans.clusters).item()))} of them"
        near = "" if is_exact else f", as nearly as whole {plans.units} allow"
        return f"and treats {self._share('treated')} of them{near}"

    def _two_stages(self, planner: TwoStagePlanner, units: str) -> Iterator[str]:
        plans = self.plans
        coverages = in_prose([f"{100 * alpha:.4g}%" for alpha in planner.alphas])
        yield f"The trial randomizes {units} to coverages of {coverages}."
        yield "It then treats that share of each cluster's people, at random."
        if len(plans) > 1:
            how = "equally" if planner.has_equal_shares else "as in the column arm_clusters"
            yield f"The clusters are shared {how}."
            return
        (counts,) = planner.arm_clusters(plans)
        why = ", which serves the weakest effect best" * (planner.shares is None)
        if np.ptp(counts) == 0:
            yield f"Each arm has {number(counts[0])} clusters{why}."
        else:
            yield f"The arms have {in_prose([number(count) for count in counts])} clusters{why}."
        if planner.counts_people(plans).all():
            (treated,) = number_treated(np.array(planner.alphas), plans.size)
            yield f"In a cluster, the arms treat {in_prose(list(map(number, treated)))} people."

    def _sizes(self, sampled: str) -> str:
        plans = self.plans
        what = "units of person-time" if plans.outcome is OutcomeKind.RATE else f"{sampled}people"
        size = self._value("size")
        what = what.replace("people", "person") if size == 1 else what
        amount = f"the {what} in the column size" if size is None else f"{number(size)} {what}"
        if self._value("cv") == 0:
            return f"Each cluster has {amount}."
        like = "" if plans.sizes is None else f", like the {len(plans.sizes):,} that were given"
        return (
            f"A cluster has {amount} on average, and the sizes' coefficient of variation is "
            f"{self._is('cv')}{like}."
        )

    def _result(self) -> Iterator[str]:
        answer, plans = self.answer, self.plans
        unknown = answer.question.unknown
        effects = answer.question.planner.effects
        if len(plans) == 1 and len(effects) == 1:
            if (name := effects[0].effect) != "ate":
                yield f"The aim is to estimate the {EFFECTS[name].title.lower()}."
            power, difference = percent(answer.power.item()), number(plans.difference.item())
            yield f"The trial has {power} power to detect a difference of {difference}."
        elif len(plans) == 1 and answer.reached.all():
            least = percent(answer.power.min())
            yield f"The trial has at least {least} power to detect each difference in the table."
        if unknown in ("clusters", "size"):
            what = "size" if unknown == "size" else f"number of {plans.units}"
            target = self._value("power")
            goal = "its target_power" if target is None else f"{100 * target:.4g}% power"
            step = step_of(answer.question.planner, plans, unknown)
            exactly = ", among those that can be split exactly as planned" * bool((step > 1).any())
            yield f"The {what} is the least that gives {goal}{exactly}."
        if unknown == "difference" and plans.outcome is not OutcomeKind.CONTINUOUS:
            yield from self._fall()

    def _fall(self) -> Iterator[str]:
        """A risk's or a rate's variance goes with its mean, so a fall is not a rise reversed."""
        plans = self.plans
        if plans.difference.size > 1:
            yield "A rise and a fall of the same size differ in power."
        elif plans.difference.item() > 0:
            fall = smallest_difference(self.answer.question.planner, plans, rise=False)
            if fall.reached.all():
                size = number(-fall.plans.difference.item())
                yield f"It has the same power for a fall of {size}."

    def _assumptions(self) -> Iterator[str]:
        plans = self.plans
        if plans.outcome is OutcomeKind.RATE:
            yield from self._rate()
        elif plans.outcome is OutcomeKind.BINARY:
            yield f"The outcome is 0 or 1. The controls' risk is taken to be {self._is('risk')}."
        else:
            yield f"The outcome's standard deviation is taken to be {self._is('sd')}."
        if not plans.one_by_one and plans.outcome is not OutcomeKind.RATE:
            yield f"Its intracluster correlation is {self._is('icc')}."
        if self._value("effect_sd") != 0:
            yield f"The standard deviation of clusters' effects is {self._is('effect_sd')}."
        elif not plans.one_by_one and plans.outcome is OutcomeKind.CONTINUOUS:
            yield "The effect doesn't vary between clusters."
        yield from self._covariates()
        if self._value("attrition") == 0:
            yield "Nobody is lost to follow-up."
        else:
            what = "person-time" if plans.outcome is OutcomeKind.RATE else "people"
            yield f"At random, {self._share('attrition')} of the {what} will be lost."
            if not plans.one_by_one:
                yield "No cluster withdraws as a whole."
            elif Split.of(plans).is_paired.any():
                yield "A pair counts only if both its people stay."
        if self._value("compliance") == 1:
            yield "Everyone takes the treatment that they are assigned."
        else:
            yield (
                f"The offer moves {self._share('compliance')} of people to take the treatment, "
                "each deciding alone, and the difference is the effect on them."
            )

    def _rate(self) -> Iterator[str]:
        yield f"The controls' rate of events is taken to be {self._is('rate')} per unit of time."
        if self.plans.one_by_one:
            yield "Each person is followed for one unit."
        units = self.plans.units
        yield f"Between {units}, the true rates' coefficient of variation is {self._is('rate_cv')}."

    def _covariates(self) -> Iterator[str]:
        explained = []
        if self._value("r2_people") != 0:
            where = "" if self.plans.one_by_one else " within clusters"
            explained.append(f"{self._share('r2_people')} of the variance{where}")
        if self._value("r2_clusters") != 0:
            explained.append(f"{self._share('r2_clusters')} of the variance between clusters")
        what = "Covariates" if self._value("blocks") == 1 else "Blocks and covariates"
        yield f"{what} explain {in_prose(explained) or 'none of the variance'}."
        if self._value("covariates") != 0:
            yield f"The number of covariate columns is {self._is('covariates')}."

    def _method(self) -> Iterator[str]:
        sides = {1.0: "one-sided ", 2.0: "two-sided ", None: ""}[self._value("sides")]
        level = self._value("level")
        at = "each row's level" if level is None else f"the {100 * (1 - level):.4g}% level"
        yield f"The test is a {sides}t test at {at}."
        if len(self.answer.question.planner.effects) > 1:
            yield "Each effect is tested on its own."
