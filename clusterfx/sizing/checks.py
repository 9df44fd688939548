"""What the user must hear of some plans: a target out of reach, or a formula that can't hold."""

from dataclasses import dataclass, replace

import numpy as np

from clusterfx.errors import ClusterfxError, in_prose
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.sizing.answer import Answer
from clusterfx.sizing.plans import OutcomeKind, Plans
from clusterfx.sizing.solving import least_multiple, step_of
from clusterfx.sizing.wording import number, percent

LARGEST_GAP = 0.02  # in power, between the usual formula and a real fit
FEW_EVENTS = 15  # independent ones, in a mean
VERY_UNEQUAL = 0.8  # as a coefficient of variation
UNEVEN_TIME = 0.5  # the same; from about there, a fit widens a rate's intervals
LARGEST_ROUNDING = 0.05  # of a share treated
LARGE_SAVING = 0.15  # of a trial's size
_SMALL_STEP = 3  # units in a block, or people in a cluster
_SIMULATE = "Check it with cfx.monte_carlo."


@dataclass(frozen=True)
class PlanChecks:
    answer: Answer
    notes: Notes

    def note_all(self) -> None:
        self.note_out_of_reach()
        self.note_rounded_shares()
        self.note_cheaper_if_rounded()
        self.note_few_events()
        self.note_very_unequal_sizes()
        self.note_other_power_as_fitted()

    def note_out_of_reach(self) -> None:
        """It is an error if no plan is left."""
        answer = self.answer
        short = ~answer.reached & ~(answer.power >= answer.plans.power)
        if not short.any():
            return
        weakest = np.where(short, np.nan_to_num(answer.power), np.inf)
        plan = int(np.argmax(np.where(short.any(axis=1), weakest.min(axis=1), -1)))
        place = (plan, int(weakest[plan].argmin()))
        units = answer.plans.units
        what, advice = {
            "size": ("No size of cluster", "Larger clusters can't make up for too few: add some."),
            "clusters": (f"No number of {units} up to a billion", "Plan for a larger difference."),
            "difference": ("No difference that the outcome has room for", f"Add {units}."),
        }[answer.question.unknown]
        text = (
            f"{what} reaches the target{self._where(short)}. The most power that can be had"
            f"{self._of(place)} is {percent(np.nan_to_num(answer.power[place]))}. {advice}"
        )
        if not answer.reached.any():
            raise ClusterfxError(text)
        self.notes.add(
            Kind.SUPPORT, f"{text} Each such row shows the most that it can have.", urgent=True
        )

    def note_rounded_shares(self) -> None:
        answer = self.answer
        asked, rounded = answer.question.planner.shares_treated(answer.plans)
        error = np.abs(rounded - asked) * answer.reached.all(axis=1, keepdims=True)
        if (far := error > LARGEST_ROUNDING + 1e-9).any():
            place = self._worst(error)
            self.notes.add(
                Kind.DESIGN,
                f"Whole numbers are far from the design that was asked for{self._where(far)}: "
                f"where {asked[place]:.0%} were to be treated, {rounded[place]:.0%} are. The "
                "power is that of the rounded design.",
                urgent=True,
            )

    def note_cheaper_if_rounded(self) -> None:
        """Exact shares can need a large step, and so overshoot the target."""
        question = self.answer.question
        if question.unknown not in ("clusters", "size"):
            return
        step = step_of(question.planner, question.plans, question.unknown)
        finest = question.plans.blocks if question.unknown == "clusters" else np.ones_like(step)
        finest = np.where(step > _SMALL_STEP * finest, finest, step)
        if (finest == step).all():
            return
        rounded = least_multiple(question.planner, question.plans, question.unknown, finest)
        fewer, exact = (getattr(own.plans, question.unknown) for own in (rounded, self.answer))
        saving = np.where(rounded.reached, 1 - fewer / exact, 0)
        if (much := saving > LARGE_SAVING).any():
            place = self._worst(saving)
            name = "size" if question.unknown == "size" else question.plans.units
            self.notes.add(
                Kind.DESIGN,
                f"A smaller trial would do{self._where(much)}, if the shares may be rounded: "
                f"{name}={number(fewer[place])} in place of {number(exact[place])}. Give that "
                "number to see its design.",
            )

    def note_few_events(self) -> None:
        """A mean m with the variance v is as skewed as one of m² / v independent events."""
        answer, plans = self.answer, self.answer.plans
        if plans.outcome is OutcomeKind.CONTINUOUS:
            return
        means = list(plans.means)
        if plans.outcome is OutcomeKind.BINARY:  # of whichever value is rarer, and none at a half
            means = [divide(m * (1 - m), np.abs(1 - 2 * m), np.inf) for m in means]
        variances = answer.question.planner.mean_variances(plans)
        events = np.minimum(*(divide(m**2, v) for m, v in zip(means, variances)))
        if (few := answer.reached & (events < FEW_EVENTS)).any():
            self.notes.add(
                Kind.SUPPORT,
                f"The events are too few for this power to be trusted{self._where(few)}. Allowing "
                f"for their clustering, an arm expects as few as {events[few].min():.1f}, where "
                f"the formula needs about {FEW_EVENTS}. {_SIMULATE}",
                urgent=True,
            )

    def note_very_unequal_sizes(self) -> None:
        answer, plans = self.answer, self.answer.plans
        most = UNEVEN_TIME if plans.outcome is OutcomeKind.RATE else VERY_UNEQUAL
        if (unequal := answer.reached & (plans.cv > most)).any():
            self.notes.add(
                Kind.SUPPORT,
                f"The sizes are too unequal for this power to be trusted{self._where(unequal)}: "
                f"their coefficient of variation is over {number(most)}. It depends on just how "
                f"large and small the clusters are, and may be much lower. {_SIMULATE}",
                urgent=True,
            )

    def note_other_power_as_fitted(self) -> None:
        answer, plans = self.answer, self._as_fitted
        fitted = plans.power_of(answer.question.planner.test_as_fitted(plans))
        gap = np.where(answer.reached, answer.power - fitted, 0)
        if (lower := gap > LARGEST_GAP).any():
            place = self._worst(gap)
            self.notes.add(
                Kind.SUPPORT,
                f"Real fits may have less power{self._where(lower)}: nearer {fitted[place]:.0%} "
                f"than {answer.power[place]:.0%}{self._of(place)}. The usual formula leaves out "
                f"part of the cost of {self._costs(place)}. {self._advice()}",
                urgent=True,
            )
        if (higher := gap < -LARGEST_GAP).any():
            place = self._worst(-gap)
            self.notes.add(
                Kind.SUPPORT,
                f"Real fits may have more power{self._where(higher)}: nearer {fitted[place]:.0%} "
                f"than {answer.power[place]:.0%}{self._of(place)}. The plan errs on the safe side.",
            )

    @property
    def _as_fitted(self) -> Plans:
        """With no blocks, it takes a covariate to explain anything."""
        plans = self.answer.plans
        needs_one = (plans.blocks == 1) & (plans.r2_people + plans.r2_clusters > 0)
        covariates = np.maximum(plans.covariates, needs_one)
        return replace(plans, covariates=covariates, has_uptake_noise=True)

    def _costs(self, place: tuple[int, int]) -> str:
        plans = self._as_fitted
        plan, _ = place
        causes = {
            "unequal sizes": plans.cv[plan] > 0,
            "unequal arms": plans.treated[plan] != 0.5,
            "blocks": plans.blocks[plan] > 1,
            "covariates": plans.covariates[plan] > 0,
            "attrition": plans.attrition[plan] > 0,
            "partial uptake": plans.compliance[plan] < 1,
        }
        return in_prose([cause for cause, holds in causes.items() if holds]) or "a small study"

    def _advice(self) -> str:
        answer = self.answer
        has_only_cv = answer.plans.sizes is None and answer.plans.cv.any()
        if has_only_cv and answer.question.planner.uses_harmonic_size:
            return f"Small clusters matter most, so give sizes= if you know them. {_SIMULATE}"
        return f"Add some {answer.plans.units}, and check the plan with cfx.monte_carlo."

    @staticmethod
    def _worst(values: FloatArray) -> tuple[int, int]:
        plan, effect = np.unravel_index(np.nanargmax(values), values.shape)
        return int(plan), int(effect)

    def _where(self, chosen: BoolArray) -> str:
        if len(chosen) == 1:
            return ""
        count = chosen.any(axis=1).sum()
        return f" in {count:,} of these {len(chosen):,} plans"

    def _of(self, place: tuple[int, int]) -> str:
        """Which plan and effect that is, if there are several."""
        plan, effect = place
        question = self.answer.question
        parts = [f"{name}={self.answer.shown(name, plan)}" for name in question.varied]
        if len(question.planner.effects) > 1:
            parts.insert(0, question.planner.effects[effect].name)
        return f" for {', '.join(parts)}" if parts else ""
