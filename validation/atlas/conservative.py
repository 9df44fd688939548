"""The reasons for which an error may be well above its estimate's spread."""

from validation.atlas.features import Shape


def why_conservative(shape: Shape, family: str, name: str) -> str | None:
    """`family` and `name` are a claim's."""
    of_these_people = shape.design in ("blocked", "two_stage")
    steady = ("constant", "level") if family in ("ratio", "efficacy") else ("constant",)
    reasons = {
        "a mean of the trial's own people gets no finite-population correction": (
            family == "mean"
            and (shape.design == "blocked" or name.startswith("everyone") or bool(shape["block"]))
            and of_these_people
        ),
        "the spread of the units' own effects can't be known, and isn't taken off": (
            of_these_people and (shape["effect"] not in steady or shape["noise"] == 2.5)
        ),
        "in strata with one cluster in an arm, the error includes the strata's differences": (
            shape.design == "cre_pps"
            and (family == "mean" or shape["effect"] == "level")
            and (shape["block"] == 2 or (shape["block"] == 4 and shape["treated"] == 0.25))
        ),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
