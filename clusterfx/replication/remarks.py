"""What a table of randomization tests prints below itself."""

from collections.abc import Sequence

import pandas as pd

from clusterfx.errors import counted, listing
from clusterfx.numerics.arrays import IntArray
from clusterfx.replication.plans import OutcomeToTest
from clusterfx.results.multiplicity import describe_family

_EVERYONE = "treatment changes everyone's outcome by exactly {}"
_SPILLOVER = "one arm against the other changes each {} person's outcome by exactly {{}}"
_UPTAKE = "the offer acts only through uptake, which changes everyone's outcome by exactly {}"
NULLS = {
    "ate": _EVERYONE,
    "ate_poststratified": _EVERYONE,
    "direct": "in that arm, own treatment changes everyone's outcome by exactly {}",
    "indirect": _SPILLOVER.format("untreated"),
    "indirect_treated": _SPILLOVER.format("treated"),
    "overall": "one arm against the other changes each cluster's mean by exactly {}",
    "complier_ate": _UPTAKE,
    "complier_direct": "in that arm, " + _UPTAKE,
}
"""The effects that have a test, and its null."""

OF_TWO_VALUES = (
    "An outcome of two values can't change by the same amount for everyone, so the intervals are "
    "only approximate."
)
OF_FOLLOW_UP = (
    "For a rate, a risk or a restricted mean, the null is that neither events nor follow-up "
    "change. No other effect says what those would have been, so there is no interval."
)


def nulls_of(outcome: OutcomeToTest, null: float) -> dict[str, str]:
    rows, uptake = outcome.rows, outcome.analysis.uptake
    nulls = {name: NULLS[name].format(f"{null:g}") for name in rows.effect}
    if uptake is not None and uptake.is_dose:
        for name in set(rows.effect[rows.complier]):
            nulls[name] += " per unit"
    return nulls


def of_tests(
    nulls: dict[str, str], untested: list[str], alternative: str, unadjusted: Sequence[str]
) -> list[str]:
    """`untested` and `unadjusted` are effects' names."""
    remarks = [f"Null for {name}: {words}." for name, words in nulls.items()]
    if untested:
        remarks.append(f"There is no randomization test of {listing(untested)}.")
    if alternative != "two-sided":
        remarks.append(
            f"The tests are one-sided: the alternative is that the effect is {alternative}."
        )
    if len(unadjusted):
        effects = listing(dict.fromkeys(unadjusted))
        remarks.append(
            f'The tests of {effects} ignore the covariates; statistic="residual" uses them.'
        )
    return remarks


def of_families(table: pd.DataFrame, families: Sequence[IntArray]) -> str:
    """`families` are the places of the rows that share their draws."""
    text = "The adjusted p-values are by Westfall and Young's step-down, which limits the chance of"
    tested = [table.iloc[places].dropna(subset="p_value") for places in families]
    if len(tested) == 1:
        return f"{text} any false finding. Their family is {describe_family(tested[0])}."
    if not tested:
        return "No row has a test, and so none has an adjusted p-value."
    return (
        f"{text} any false finding within a family. Each effect, arm and coverage has draws of its "
        f"own, so there are {counted(len(tested), 'family', 'families')}, and nothing is adjusted "
        f"across them. The first is {describe_family(tested[0])}."
    )
