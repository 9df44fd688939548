"""Which two means each effect compares, and what it is called."""

from dataclasses import dataclass, replace

from clusterfx.protocol import EVERYONE, TREATED, UNTREATED, Analysis


@dataclass(frozen=True, kw_only=True)
class Effect:
    """The `first` arm at alpha, against the `second` at alpha or (`across`) at the reference."""

    title: str
    words: str
    first: int = TREATED
    second: int = UNTREATED
    across: bool = False
    poststratified: bool = False
    outcome: int = 0  # its place on that axis of `Estimates`: 0 unless it is on compliers


EFFECTS = {
    "direct": Effect(title="Direct effect", words="treated against untreated, both at coverage a"),
    "indirect": Effect(
        title="Indirect effect on the untreated",
        words="spillover: the untreated at coverage a against the untreated at coverage r",
        first=UNTREATED,
        across=True,
    ),
    "indirect_treated": Effect(
        title="Indirect effect on the treated",
        words="spillover: the treated at coverage a against the treated at coverage r",
        second=TREATED,
        across=True,
    ),
    "total": Effect(
        title="Total effect",
        words="the treated at coverage a against the untreated at coverage r",
        across=True,
    ),
    "overall": Effect(
        title="Overall effect",
        words="everyone at coverage a against everyone at r",
        first=EVERYONE,
        second=EVERYONE,
        across=True,
    ),
    "ate": Effect(title="Average effect", words="the average effect: treated against untreated"),
    "ate_poststratified": Effect(
        title="Post-stratified average effect",
        words="the subgroups' effects, averaged with their sizes as weights",
        poststratified=True,
    ),
}
EFFECTS |= {
    "complier_ate": replace(
        EFFECTS["ate"],
        title="Complier average effect",
        words="the effect of uptake on those whom the offer moves",
        outcome=1,
    ),
    "complier_direct": replace(
        EFFECTS["direct"],
        title="Complier direct effect",
        words="the effect of own uptake at coverage a, on those whom their own offer moves",
        outcome=1,
    ),
    "complier_indirect": replace(
        EFFECTS["indirect"],
        title="Complier indirect effect, no offer",
        words="the same for those without an offer whose uptake moves with coverage, a against r",
        outcome=2,
    ),
    "complier_indirect_treated": replace(
        EFFECTS["indirect_treated"],
        title="Complier indirect effect, with an offer",
        words="the same for those with an offer whose uptake moves with coverage, a against r",
        outcome=3,
    ),
}


def effect_names(analysis: Analysis) -> list[str]:
    """The design's effects, and then any on compliers."""
    if analysis.uptake is None:
        return list(analysis.effects)
    on_compliers = [f"complier_{name}" for name in analysis.effects]
    return [*analysis.effects, *(name for name in on_compliers if name in EFFECTS)]
