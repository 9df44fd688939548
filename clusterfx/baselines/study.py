"""What a baseline table remembers of its study, for its test and its summary."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from clusterfx.baselines.differences import Differences
from clusterfx.baselines.traits import Trait
from clusterfx.errors import ClusterfxError, show
from clusterfx.inference.omnibus import clustered_test, randomized_test
from clusterfx.inference.wald import WaldTest
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray
from clusterfx.protocol import Roster
from clusterfx.results.arms import StudyArm
from clusterfx.results.keys import row_keys


@dataclass(frozen=True, kw_only=True)
class DescribedStudy:
    roster: Roster
    members: dict[StudyArm, BoolArray]  # the control first
    traits: list[Trait]
    differences: dict[Trait, Differences]
    causes: dict[Trait, str]  # of each difference that is missing
    method: str  # a sentence on how the differences were found
    notes: Notes  # of the design and the data, and not of any trait's differences

    def traits_in(self, table: pd.DataFrame) -> list[tuple[Trait, pd.DataFrame]]:
        """Those that have rows in the table, in its order, each with those rows."""
        own = pd.DataFrame({"variable": [trait.variable for trait in self.traits]})
        own["level"] = pd.Series([trait.level for trait in self.traits], dtype=object)
        by_key = dict(zip(row_keys(own, ["variable", "level"]), self.traits))
        found = []
        for key, rows in table.groupby(row_keys(table, ["variable", "level"]), sort=False):
            if key not in by_key:
                raise ClusterfxError(
                    f"The rows of {show(rows['variable'].iloc[0])} have been renamed, and can't be "
                    "found in the data. Rename with summary(labels=...) instead."
                )
            found.append((by_key[key], rows))
        return found

    def has_every_arm(self, table: pd.DataFrame) -> bool:
        """Whether each trait in the table still has all its differences."""
        _, *compared = (arm.value for arm in self.members)
        return all(set(rows["arm"]) >= set(compared) for _, rows in self.traits_in(table))

    def joint_test(self, traits: list[Trait]) -> WaldTest:
        roster = self.roster
        values = np.array([trait.values[roster.data_rows] for trait in traits])
        if roster.stages:
            return randomized_test(values, roster.weights, roster.stages)
        assert roster.cluster is not None
        return clustered_test(values, roster.treatment, roster.cluster)
