"""How two means are compared, and what that is called."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from clusterfx.errors import ClusterfxError, check_choice, check_number, refuse_unused
from clusterfx.numerics.arrays import FloatArray

SCALES = {
    "difference": ("Difference in", "a difference of mean outcomes: the first minus the second"),
    "ratio": ("Ratio of", "a ratio of mean outcomes: the first over the second"),
    "efficacy": ("Efficacy on", "an efficacy: 1 minus the first mean outcome over the second"),
    "odds_ratio": ("Odds ratio of", "an odds ratio: the first mean's odds over the second's"),
}


@dataclass(frozen=True)
class Scale:
    """An effect is a difference of `linked` means, taken back by `unlinked`."""

    name: str = "difference"
    per: float = 1

    def __post_init__(self) -> None:
        check_choice("scale", self.name, tuple(SCALES))
        if check_number("per", self.per) <= 0:
            raise ClusterfxError(f"per must be positive, such as 1000, not {self.per:g}.")
        refuse_unused(
            f"to scale={self.name!r}, which has no unit", per=self.is_ratio and self.per != 1
        )

    @classmethod
    def of(cls, table: Any) -> "Scale":
        return cls(table.attrs.get("scale", "difference"), table.attrs.get("per", 1))

    @property
    def attrs(self) -> dict[str, Any]:
        return {"scale": self.name} | ({} if self.per == 1 else {"per": self.per})

    @property
    def is_ratio(self) -> bool:
        return self.name != "difference"

    @property
    def null(self) -> float:
        return float(self.name in ("ratio", "odds_ratio"))

    @property
    def unit(self) -> str:
        return "" if self.per == 1 else f" per {self.per:,.10g}"

    @property
    def logged(self) -> str:
        """What a standard error is of, on a ratio scale."""
        return "log odds ratio" if self.name == "odds_ratio" else "log ratio"

    def axis(self, outcome: str) -> str:
        return f"{SCALES[self.name][0]} {outcome}{self.unit}"

    def sentence(self) -> str:
        return f"Each effect is {SCALES[self.name][1]}{',' * bool(self.unit)}{self.unit}."

    def admits(self, means: FloatArray) -> Any:
        return (means > 0) & (means < (1 - 1e-12 if self.name == "odds_ratio" else np.inf))

    def linked(self, means: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The link's values and slopes, NaN for a mean that it doesn't admit."""
        if not self.is_ratio:
            return means * self.per, np.full(means.shape, float(self.per))
        means = np.where(self.admits(means), means, np.nan)
        if self.name == "odds_ratio":
            return special.logit(means), 1 / (means * (1 - means))
        return np.log(means), 1 / means

    def unlinked(self, centre: FloatArray, low: FloatArray, high: FloatArray) -> list[FloatArray]:
        if not self.is_ratio:
            return [centre, low, high]
        ratios = [np.exp(np.minimum(value, 700.0)) for value in (centre, low, high)]
        return [1 - ratios[i] for i in (0, 2, 1)] if self.name == "efficacy" else ratios


DIFFERENCE = Scale()
