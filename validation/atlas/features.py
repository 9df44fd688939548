"""What the atlas varies, and shapes of study in which every two of those features meet.

To add a feature, list its levels here, say in `possible` what it can't go with, and let
`people.py` or `studies.py` read it. A feature that is named after an option of `fit` is passed on.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

Features = dict[str, tuple[Any, ...]]

DESIGNS = ("observational", "two_stage", "blocked", "cre_pps")
PARTS = ("plain", "follow_up")

_EVERY_DESIGN: Features = {
    "sizes": ("equal", "unequal", "skewed", "singletons"),
    "effect": ("constant", "people", "clusters", "sizes", "subgroups"),  # what it varies with
    "noise": (1.0, 2.5),  # the treated's standard deviation over the others'
    "correlation": (0.02, 0.15, 0.5),
    "covariates": (None, "personal", "cluster", "peers", "many"),
    "gaps": (None, "outcome", "both"),  # in the outcome, more for the untreated; in covariates too
    "outcome": ("normal", "far", "count", "binary", "rare"),
    "subgroup": (None, "half", "small", "clusters"),
    "asks": ("ratio", "efficacy", "odds_ratio", "bands", "tests"),  # besides differences and means
}
_TRIALS: Features = {
    "uptake": (None, "weak", "strong", "dose"),
    "treated": (0.5, 0.25),
    "asks": (*_EVERY_DESIGN["asks"], "bounds"),
}
_IN_BLOCKS: Features = {"block": (None, 2, 4, 12), "effect": (*_EVERY_DESIGN["effect"], "level")}
_AVERAGES: Features = {"average": ("clusters", "individuals")}

STUDIES: dict[str, Features] = {
    "observational": _EVERY_DESIGN
    | _AVERAGES
    | {"clusters": (30, 60, 200), "asks": (*_EVERY_DESIGN["asks"], "hidden")},
    "two_stage": _EVERY_DESIGN | _TRIALS | _IN_BLOCKS | _AVERAGES | {"clusters": (30, 60, 150)},
    "blocked": _EVERY_DESIGN
    | _TRIALS
    | _IN_BLOCKS
    | _AVERAGES
    | {
        "sizes": (*_EVERY_DESIGN["sizes"], "people"),  # who are then four times the "clusters"
        "clusters": (24, 48, 120),
        "arms": (2, 4),
        "weights": (None, "w"),
        "pooling": ("size", "fixed_effects"),
        "adjust": ("pooled", "interacted"),
    },
    "cre_pps": _EVERY_DESIGN
    | _TRIALS
    | _IN_BLOCKS
    | {"sizes": ("unequal", "skewed"), "clusters": (24, 48, 120)},
}

# Each level of "method" holds some options of `fit`.
RECOMMENDED: dict[str, dict[str, dict[str, Any]]] = {
    "observational": {
        name: {"weighting": "count", "estimator": name} for name in ("dr", "dr_wls", "hajek")
    },
    "two_stage": {"hajek": {"estimator": "hajek"}},
    "blocked": {"small_sample": {"variance": "small_sample"}},
    "cre_pps": {"default": {}},
}
OTHERS: dict[str, dict[str, dict[str, Any]]] = {
    "observational": {"default": {}, "correlated": {"policy": "correlated"}}
    | {name: {"estimator": name} for name in ("ipw", "hajek", "reg", "dr_wls", "dr_picov")},
    "two_stage": {
        "default": {},
        "natural": {"estimator": "natural"},
        "conservative": {"variance": "conservative"},
    },
    "blocked": {"default": {}, "hc1": {"variance": "hc1"}, "hc2": {"variance": "hc2"}},
    "cre_pps": {"syg": {"variance": "syg"}}
    | {name: {"sampling": "srs", "estimator": name} for name in ("ht", "hajek", "des_raj")},
}

_ORDINARY: Features = {
    "clusters": (20, 40, 60),
    "sizes": ("unequal",),
    "effect": ("constant", "clusters"),
    "correlation": (0.02, 0.15),
    "covariates": ("personal", "cluster"),
    "gaps": (None, "outcome", "both"),
    "outcome": ("normal", "binary"),
    "subgroup": (None, "half"),
    "block": (None, 2, 10),
    "asks": ("ratio", "tests"),
}

# Rates, risks and restricted means. The "outcome" is then each person's chance of an event.
FOLLOW_UP: Features = {
    "measure": ("rate", "risk", "rmst"),
    "outcome": ("binary", "rare"),
    "noise": (1.0,),
    "censoring": ("by arm", "by subgroup too"),  # the second is named in within=
    "asks": ("ratio", "efficacy", "odds_ratio", "bands", "tests"),
}

_PLAIN = {
    "clusters": 48,
    "sizes": "unequal",
    "effect": "constant",
    "correlation": 0.02,
    "outcome": "normal",
    "asks": "ratio",
}
# Faults that a release has had. Each needs three features or more, so crossing pairs can miss it.
_ONCE_WRONG: list[tuple[str, dict[str, Any]]] = [
    ("cre_pps", {"covariates": "personal", "subgroup": "half"}),  # subgroups' means
    ("cre_pps", {"effect": "subgroups", "subgroup": "clusters"}),  # their average
    ("cre_pps", {"effect": "level", "subgroup": "clusters", "block": 2, "clusters": 200}),  # strata
    ("blocked", {"effect": "level", "block": 2, "sizes": "equal"}),  # a ratio's error
    ("blocked", {"effect": "level", "block": 4, "pooling": "fixed_effects"}),  # the same
    ("blocked", {"arms": 4, "block": 4, "clusters": 16, "asks": "tests"}),  # the joint test
]

_OPTIONS = ("average", "weights", "pooling", "adjust")
_CANDIDATES = 3_000


@dataclass(frozen=True)
class Shape:
    """A feature that it lacks reads as None."""

    design: str
    features: dict[str, Any]
    ordinary: bool = False

    def __getitem__(self, feature: str) -> Any:
        return self.features.get(feature)

    @property
    def recommended(self) -> bool:
        return self["recommended"] is not None

    @property
    def part(self) -> str:
        return "plain" if self["measure"] is None else "follow_up"

    @property
    def options(self) -> dict[str, Any]:
        """Those of `fit` that the features give."""
        methods = (RECOMMENDED if self.recommended else OTHERS)[self.design]
        given = {name: self[name] for name in _OPTIONS if self[name]}
        return given | methods[self["recommended"] or self["method"]]

    def __str__(self) -> str:
        features = (f"{name}={level}" for name, level in self.features.items() if level)
        return ", ".join([self.design + " (ordinary)" * self.ordinary, *features])


def possible(shape: Shape) -> bool:
    """Whether the features make sense together, and the estimate has a truth to be judged by."""
    method = shape["method"]
    observational = shape.design == "observational"
    one_effect = shape.design in ("blocked", "cre_pps") and shape["arms"] != 4
    one_effect &= not shape["subgroup"] and not shape["uptake"]
    clashes = (
        shape["effect"] == "subgroups" and not shape["subgroup"],
        shape["effect"] == "sizes" and shape["sizes"] in ("equal", "people"),
        shape["effect"] == "level" and (not shape["block"] or shape["outcome"] != "normal"),
        shape["noise"] == 2.5 and shape["outcome"] not in ("normal", "far"),
        shape["gaps"] == "both" and not shape["covariates"],
        shape["block"] == 2 and (shape["treated"] == 0.25 or shape["arms"] == 4),
        shape["arms"] == 4 and (shape["uptake"] or shape["treated"] == 0.25),
        shape["asks"] == "bands" and (shape["arms"] == 2 or shape.design == "cre_pps"),
        shape["asks"] == "odds_ratio" and shape["outcome"] not in ("binary", "rare"),
        shape["asks"] == "tests" and one_effect,
        # Those who stay would then have another effect than the rest.
        shape["asks"] == "bounds" and (shape["noise"] == 2.5 or shape["effect"] == "people"),
        shape["asks"] == "bounds" and shape["uptake"] is not None,
        shape["asks"] == "hidden" and method == "reg",
        shape["pooling"] == "fixed_effects" and not shape["block"],
        shape["adjust"] == "interacted" and not shape["covariates"],
        shape["sizes"] == "people" and shape["average"] == "clusters",
        shape["sizes"] == "people" and shape["covariates"] == "peers",
        observational and not shape["covariates"],
        method in ("natural", "correlated") and shape["average"] == "individuals",
        method == "des_raj" and shape["block"] == 2,
        # Their models, or their truths, take the effect to be unrelated to what they know.
        method in ("reg", "correlated") and shape["effect"] not in ("constant", "clusters"),
        method == "reg" and shape["subgroup"] is not None,
        shape["measure"] == "rate" and shape["uptake"] is not None,
        shape["measure"] in ("rate", "rmst") and shape["asks"] == "odds_ratio",
        shape["censoring"] == "by subgroup too" and not shape["subgroup"],
    )
    return not any(clashes)


def all_shapes(seed: int) -> list[Shape]:
    """For each design: the recommended options, the others, and both on ordinary studies.

    Then come the shapes in which a release was wrong, and last those with follow-up.
    """
    rng = np.random.default_rng(seed)
    shapes = []
    for design in DESIGNS:
        recommended = tuple(RECOMMENDED[design])
        shapes += crossed(design, STUDIES[design] | {"recommended": recommended}, rng)
        shapes += crossed(design, STUDIES[design] | {"method": tuple(OTHERS[design])}, rng)
        ordinary = {name: own for name, own in _ORDINARY.items() if name in STUDIES[design]}
        methods = [{"recommended": recommended[0]}]
        methods += [{"method": "default"}] if "default" in OTHERS[design] else []
        for shape, method in itertools.product(crossed(design, ordinary, rng), methods):
            shapes.append(Shape(design, shape.features | method, ordinary=True))
    for design, features in _ONCE_WRONG:
        method = {"recommended": next(iter(RECOMMENDED[design]))}
        shapes.append(Shape(design, _PLAIN | features | method))
    for design in DESIGNS:
        choices = [{"recommended": tuple(RECOMMENDED[design])}]
        if "default" in OTHERS[design]:
            choices.append({"method": ("default",)})
        for choice in choices:
            shapes += crossed(design, STUDIES[design] | FOLLOW_UP | choice, rng, "measure")
    return shapes


def crossed(
    design: str, features: Features, rng: np.random.Generator, meeting: str | None = None
) -> list[Shape]:
    """Of many random shapes, the one that has the most new pairs of levels, until none has any.

    With `meeting`, only the pairs that have a level of that feature count.
    """
    candidates: list[Shape] = []
    while len(candidates) < _CANDIDATES:
        drawn = {name: levels[rng.integers(len(levels))] for name, levels in features.items()}
        if possible(shape := Shape(design, drawn)):
            candidates.append(shape)
    unmet = [pairs_of(shape) for shape in candidates]
    if meeting is not None:
        unmet = [{pair for pair in pairs if meeting in dict(pair)} for pairs in unmet]
    chosen = []
    while any(unmet):
        best = int(np.argmax([len(pairs) for pairs in unmet]))
        chosen.append(candidates[best])
        met = unmet[best]
        unmet = [pairs - met for pairs in unmet]
    return chosen


def pairs_of(shape: Shape) -> set[tuple[Any, Any]]:
    return set(itertools.combinations(shape.features.items(), 2))
