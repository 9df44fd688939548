"""What a design reports of a working model."""

from dataclasses import dataclass, replace

import numpy as np

from clusterfx.numerics.arrays import FloatArray
from clusterfx.numerics.propensity import TreatmentModel


@dataclass(frozen=True)
class HeldOutLoss:
    """A learner's loss on clusters that it didn't see, and the linear model's on the same."""

    learner: str
    measure: str
    value: float
    linear: float


@dataclass(frozen=True)
class ModelFit:
    """A working model's coefficients, on the scale of the user's columns."""

    title: str
    names: list[str]
    params: FloatArray
    covariance: FloatArray
    llf: float
    nobs: int
    held_out: HeldOutLoss | None = None

    @classmethod
    def of_learner(
        cls, role: str, loss: HeldOutLoss, on_top: "ModelFit | None", nobs: int
    ) -> "ModelFit":
        """It has coefficients only if a model was fitted `on_top` of its predictions."""
        fit = on_top or cls("", [], np.zeros(0), np.zeros((0, 0)), np.nan, nobs)
        return replace(fit, title=f"{role.capitalize()} model: {loss.learner}", held_out=loss)

    @classmethod
    def of_treatment(cls, model: TreatmentModel, names: list[str]) -> "ModelFit":
        title = "Propensity model: logistic"
        names = [name for name, kept in zip(names, model.basis.kept) if kept]
        if model.sigma > 0:
            title += ", with a random intercept"
            names.append("sigma")
        params, covariance = model.on_original_scale()
        llf = float(model.integrals.log_probability.sum())
        return cls(title, names, params, covariance, llf, nobs=model.columns.shape[1])
