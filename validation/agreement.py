"""The largest gaps between our results and the reference files'."""

import numpy as np
import pandas as pd

import clusterfx as cfx
from validation.common import REFERENCE, Runner, Table


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(REFERENCE / f"{name}.csv").rename(
        columns={"std.error": "std_error", "se": "std_error"}
    )


def _gaps(package: str, what: str, ours: pd.DataFrame, theirs: pd.DataFrame) -> dict[str, str]:
    ours, theirs = (
        t.rename(columns={"std.error": "std_error"})
        .reindex(columns=["estimate", "std_error"])
        .to_numpy(float)
        for t in (ours, theirs)
    )
    scale = np.column_stack([np.fmax(np.abs(theirs[:, 0]), theirs[:, 1]), theirs[:, 1]])
    gaps = pd.DataFrame(np.abs(ours - theirs) / np.where(scale > 0, scale, np.nan)).max()
    estimates, errors = ("" if np.isnan(gap) else f"{gap:.0e}" for gap in gaps)
    return {"R package": package, "analysis": what, "estimates": estimates, "errors": errors}


def with_r(_: Runner) -> Table:
    if not REFERENCE.exists():
        return
    yield from _observational()
    counts = _read("data/cholera_counts")
    people = counts.loc[counts.index.repeat(counts["people"])]
    people = people.assign(ill=people.groupby(level=0).cumcount() < people["cases"])
    theirs = _read("expected/interferenceci_cholera")
    ours = cfx.fit("ill ~ vaccinated | group", people, "two_stage", allocation="coverage").effects()
    yield _gaps("interferenceCI", "cholera vaccine trial", theirs.iloc[:, :3].merge(ours), theirs)
    design = cfx.TwoStage(allocation="pct0", variance="conservative")
    theirs = _read("expected/rct2_two_stage").query(
        "data == 'job_placement' and quantity == 'mean'"
    )
    ours = cfx.fit("cdd6m ~ assigned | anonale", _read("data/job_placement"), design).means()
    yield _gaps("RCT2", "job placement, means", theirs[["treatment", "alpha"]].merge(ours), theirs)
    star, theirs = (
        _read("data/star_kindergarten"),
        _read("expected/estimatr_star").query("case == 'blocked_by_area'"),
    )
    ours = cfx.fit("math ~ small | school", star, "blocked", by="area").effects()[2:]
    yield _gaps("estimatr", "STAR, blocked, by area", ours, theirs)
    ours = cfx.fit("math ~ small | school", star, "blocked", by="free_lunch").effects()[2:]
    yield _gaps("blkvar", "STAR, small blocks", ours, _read("expected/blkvar_star_free_lunch"))
    theirs, schools = (
        _read("expected/clusterrct_school_trial").fillna(""),
        _read("data/school_trial"),
    )
    ours = pd.concat(
        cfx.fit(
            "y ~ treat" + " | district" * row.blocked + " + x_school" * bool(row.covariate),
            schools,
            cfx.Blocked(cluster="school", average=row.average, pooling=row.pooling or "size"),
        ).effects()
        for row in theirs.itertuples()
    )
    yield _gaps("clusterRCT", "school trial, 12 ways", ours, theirs)
    joint = cfx.joint_inclusion(_read("data/mu284_frame").query("REG == 7")["P85"], 4)
    tables = (joint, _read("expected/sampling_sampford_joint").iloc[:, 1:])
    yield _gaps(
        "sampling",
        "Sampford's joint probabilities",
        *(pd.DataFrame({"estimate": np.ravel(t)}) for t in tables),
    )
    yield from _follow_up()


def _follow_up() -> Table:
    """Greenwood's errors are given our small-sample factor."""
    data, theirs = _read("data/ghana_bednets"), _read("expected/ghana_rates")
    fit = cfx.fit("rate(deaths, person_years) ~ bednet", data, "blocked", cluster="cluster")
    ours = pd.concat([fit.effects(scale="ratio"), fit.effects()])
    yield _gaps("sandwich", "Ghana's bednets, rates", ours, theirs.query("case == 'pooled_by_arm'"))
    theirs = _read("expected/survival_km").query("arm != 'difference'")
    times = {"retinopathy": "months", "rats": "time", "cgd": "days"}
    ours = pd.concat(
        cfx.fit(
            f"{row.measure}({times[row.data]}, event, at={row.horizon}) ~ treated",
            _read(f"data/{row.data}"),
            "blocked",
        )
        .means()
        .iloc[[int(row.arm == "treated")]]
        for row in theirs.itertuples()
    )
    theirs["std_error"] *= np.sqrt(theirs["n"] / (theirs["n"] - 1))
    yield _gaps("survival", "three trials, risks and restricted means", ours, theirs)
    fit = cfx.fit("y1 + y2 + y3 + y4 ~ treated", _read("data/several_outcomes"), "blocked")
    tables = (
        cfx.randomization_test(fit),
        _read("expected/westfall_young").query("test == 'welch'"),
    )
    p_values = (table["p_adjusted"].to_frame("estimate") for table in tables)
    yield _gaps("multtest", "step-down p-values", *p_values)


def _observational() -> Table:
    data, theirs = _read("data/vaccinesim"), _read("expected/lme4_vaccinesim").query("nAGQ == 25")
    model = cfx.fit("Y ~ B | group + X1 + X2", data, "observational").models["propensity"]
    yield _gaps("lme4", "vaccinesim, 25 nodes", model.params.to_frame("estimate"), theirs)
    oracle = {"fixed.effects": [0.2727, -0.0387, 0.2179], "random.effects": 1.0859}
    for case, formula, options in (
        ("vignette", "Y | A | B ~ X1 + X2 + (1|group) | group", {"randomization": 2 / 3}),
        ("glm", "Y | A ~ X1 + X2 | group", {"model_method": "glm"}),
        (
            "oracle",
            "Y | A | B ~ X1 + X2 | group",
            {"model_method": "oracle", "model_options": oracle, "randomization": 2 / 3},
        ),
    ):
        theirs = _read(f"expected/inferference_{case}")
        ours = cfx.inferference.interference(formula, theirs["alpha1"].unique(), data, **options)
        yield _gaps("inferference", f"vaccinesim, {case}", ours.estimates, theirs)
    design = cfx.Observational(policy="correlated", alpha=[0.3, 0.5])
    ours = cfx.fit(
        "Outcome ~ Treatment | Cluster_ID + Age + Distance", _read("data/toy_data"), design
    )
    theirs = _read("expected/clusteredinterference_toy").query("effect_type == 'outcome'")
    yield _gaps(
        "clusteredinterference",
        "toy data, means",
        ours.means(),
        theirs.sort_values(["trt", "alpha1"]),
    )
