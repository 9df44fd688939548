"""`power`: one call that sizes a study."""

import inspect
from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from clusterfx.notes import Reporting
from clusterfx.sizing.answer import Answer
from clusterfx.sizing.arguments import read_question
from clusterfx.sizing.checks import PlanChecks
from clusterfx.sizing.feasible import require_feasible
from clusterfx.sizing.protocol_text import ProtocolText
from clusterfx.sizing.table import PowerTable


def power(
    design: str,
    *,
    difference: ArrayLike | Mapping[str, float] | None = None,
    clusters: ArrayLike | None = None,
    size: ArrayLike | None = None,
    people: ArrayLike | None = None,
    power: ArrayLike | None = None,
    icc: ArrayLike | None = None,
    sd: ArrayLike = 1,
    cv: ArrayLike = 0,
    sizes: ArrayLike | None = None,
    treated: ArrayLike = 0.5,
    blocks: ArrayLike = 1,
    r2_people: ArrayLike = 0,
    r2_clusters: ArrayLike = 0,
    covariates: ArrayLike = 0,
    risk: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    rate_cv: ArrayLike | None = None,
    attrition: ArrayLike = 0,
    compliance: ArrayLike = 1,
    level: ArrayLike = 0.95,
    sides: ArrayLike = 2,
    alpha: ArrayLike | None = None,
    reference: float | None = None,
    effect: str | Sequence[str] | None = None,
    shares: str | Sequence[float] | None = None,
    effect_sd: ArrayLike = 0,
) -> PowerTable:
    """Find a trial's power, its size, or the smallest difference that it can detect.

    Give three of `difference`, `clusters`, `size` and `power`, and it finds the fourth. For people
    who are randomized one by one, give two of `difference`, `people` and `power`. Any number may
    be a list, and the table has a row for each combination.

    Parameters
    ----------
    design : {"blocked", "cre_pps", "two_stage"}
    difference : float or mapping, optional
        The treated's mean less the controls', in the outcome's units. For two stages it may map
        each effect's name to its own.
    clusters, people : int, optional
        In all the arms.
    size : float, optional
        The people in each cluster, before attrition. For a rate, their person-time.
    power : float, optional
        The chance of a significant result, such as 0.8.
    icc : float
        The share of the variance that is between clusters, before any covariates or blocks are
        taken out. It is needed whenever there are clusters, except for a rate.
    sd : float
        A continuous outcome's standard deviation, over all people.
    cv : float
        The standard deviation of the clusters' sizes, over their mean.
    sizes : sequence of int, optional
        Sizes like those that the trial will have, in place of `size` and `cv`.
    treated : float
        The share of the clusters or people that is treated.
    blocks : int or "pairs"
        The blocks or strata, of about equal size, within which they are randomized.
    r2_people, r2_clusters : float
        The shares of the variance within clusters, and between them, that blocks and covariates
        explain in the analysis.
    covariates : int
        The degrees of freedom that the covariates cost: one for each column.
    risk : float, optional
        For a 0/1 outcome, the controls' chance of a 1.
    rate, rate_cv : float, optional
        For a rate, the controls' events per unit of time; and the standard deviation of the
        clusters' true rates, over their mean.
    attrition : float
        The share of people who will be lost at random.
    compliance : float
        The offer's effect on uptake. Under 1, `difference` is the effect on those whom it moves.
    level : float
        The confidence level: 0.95 for a test at 5%.
    sides : {1, 2}
    alpha : sequence of float
        For two stages, the share of a cluster that each arm treats. It is one design, not a grid.
    reference : float, optional
        The coverage that the others are compared with; by default the lowest.
    effect : str or sequence of str, optional
        The effects to plan for; by default all. A size that is found serves every one.
    shares : {"equal", "best"} or sequence of float, optional
        The arms' shares of the clusters. ``"best"`` makes the weakest effect as strong as can be.
    effect_sd : float
        The standard deviation of the clusters' own direct effects.

    Returns
    -------
    PowerTable
        ``effect, alpha, reference, difference, clusters, size, people, power, std_error, df``, and
        the other arguments that vary. ``power`` is what the plan has, which may be over the target.
        ``std_error`` is that of the difference between the arms as they are assigned. Unequal
        `shares` add ``arm_clusters``.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> plan = cfx.power("blocked", difference=0.25, size=25, power=0.8, icc=0.1)
    >>> plan["clusters"].item()
    72
    """
    arguments = dict(locals())
    del arguments["design"]
    with Reporting() as notes:
        question = read_question(design, arguments, DEFAULTS)
        require_feasible(question)
        answer = Answer.of(question)
        PlanChecks(answer, notes).note_all()
        table = PowerTable(answer.columns())
        table._answer = answer
        text = ProtocolText(answer)
        remarks = [*text.paragraphs(), *notes.texts, text.analysis()]
        table.attrs = {"remarks": remarks, "notes": notes.texts}
        return table


DEFAULTS = {name: own.default for name, own in inspect.signature(power).parameters.items()}
