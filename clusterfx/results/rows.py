"""The rows of a table of effects: the means that each compares, and its key columns."""

from dataclasses import dataclass, replace

import numpy as np

from clusterfx.errors import listing
from clusterfx.inference.contrasts import MeanPairs
from clusterfx.inputs.data.labels import LabelArray
from clusterfx.notes import About
from clusterfx.numerics.arrays import BoolArray, IntArray
from clusterfx.protocol import POSTSTRATIFIED, WHOLE, Analysis, Coverage, Coverages, Estimates
from clusterfx.results.effects import EFFECTS, effect_names
from clusterfx.results.keys import coverage_values, is_missing, row_names


@dataclass(frozen=True)
class EffectRows:
    keys: dict[str, LabelArray]  # effect, any arm, subgroup, alpha and reference
    pairs: MeanPairs
    population: IntArray
    at_reference: BoolArray  # whether it compares two coverages that are both the reference
    complier: BoolArray

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, chosen: BoolArray | IntArray) -> "EffectRows":
        return replace(
            self,
            keys={name: column[chosen] for name, column in self.keys.items()},
            pairs=self.pairs[chosen],
            population=self.population[chosen],
            at_reference=self.at_reference[chosen],
            complier=self.complier[chosen],
        )

    @property
    def effect(self) -> LabelArray:
        return self.keys["effect"]

    def names(self) -> list[str]:
        return row_names(self.keys)

    def in_words(self) -> str:
        """The first few names, for a note."""
        return listing(self.names(), 3)

    def about(self) -> list[About]:
        """These rows, as a note records them."""
        where = self.keys.get("arm", self.keys["alpha"]).tolist()
        return [
            About(
                subgroups=(None if is_missing(subgroup) else subgroup,),
                coverages=None if is_missing(coverage) else (coverage,),
                effects=(effect,),
            )
            for effect, subgroup, coverage in zip(self.effect, self.keys["subgroup"], where)
        ]

    def curves(self) -> list[IntArray]:
        """The rows of each effect in each population."""
        return [
            np.flatnonzero((self.population == population) & (self.effect == effect))
            for population, effect in dict.fromkeys(zip(self.population, self.effect))
        ]


def effect_rows(
    analysis: Analysis, means: Estimates, alphas: Coverages, reference: Coverage, control: int
) -> EffectRows:
    """The effects that the means identify, at these coverages. Those on compliers come last.

    With more than two arms, each is compared with the arm `control`.
    """
    names = effect_names(analysis)
    arm_labels = np.array(analysis.arm_labels or [], dtype=object)
    other_arms = np.flatnonzero(np.arange(len(arm_labels)) != control)
    comparisons = len(other_arms) if analysis.several_arms else 1
    shape = (len(analysis.subgroups), len(names), comparisons, len(alphas))
    subgroup, effect, comparison, alpha = np.indices(shape).reshape(4, -1)

    effects = [EFFECTS[name] for name in names]
    first_arm = np.array([own.first for own in effects])[effect]
    second_arm = np.array([own.second for own in effects])[effect]
    across = np.array([own.across for own in effects])[effect]
    averaged = np.array([own.poststratified for own in effects])[effect]
    outcome = np.array([own.outcome for own in effects])[effect]
    population = np.where(averaged, POSTSTRATIFIED, subgroup)
    first_place = np.array([means.coverages.index(value) for value in alphas])[alpha]
    second_place = np.where(across, means.coverages.index(reference), first_place)

    coverages = coverage_values((*means.coverages, None))
    keys = {"effect": np.array(names, dtype=object)[effect]}
    against = coverages[np.where(across, second_place, -1)]
    if analysis.several_arms:
        first_arm = other_arms[comparison]
        second_arm = np.full(len(comparison), control)
        keys["arm"] = arm_labels[first_arm]
        against = arm_labels[second_arm]
    keys["subgroup"] = analysis.subgroups[subgroup]
    keys["alpha"] = coverages[first_place]
    keys["reference"] = against

    first = means.index(population, first_arm, first_place, outcome)
    second = means.index(population, second_arm, second_place, outcome)
    at_reference = across & (first_place == second_place)
    complier = outcome > 0
    pairs = MeanPairs(first, second, means.values.size)
    rows = EffectRows(keys, pairs, population, at_reference, complier)

    wanted = (first >= 0) & (second >= 0)
    wanted &= (subgroup == WHOLE) | ~averaged
    wanted &= ~(complier & at_reference)
    return rows[np.r_[np.flatnonzero(wanted & ~complier), np.flatnonzero(wanted & complier)]]
