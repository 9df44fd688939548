import itertools

import numpy as np
import pandas as pd
import pytest
from support import reference, reference_path, warned, warnings_of

import clusterfx as cfx


@pytest.mark.parametrize("row", range(6))
def test_it_agrees_with_the_reference(row):
    case = reference("expected/direct_small_sample").iloc[row]
    path = reference_path(("studies/" if case.file.endswith("dta") else "data/") + case.file)
    cluster = None if pd.isna(case.cluster) else case.cluster
    fit = cfx.fit(case.formula, path, "blocked", cluster=cluster, variance="small_sample")
    columns = ["estimate", "std_error", "df"]
    np.testing.assert_allclose(fit.effects()[columns].iloc[0], case[columns].astype(float), 1e-8)


def trial(seed=0, per_block=(6, 6, 2, 2, 2), sizes=(2, 6)):
    rng, block = np.random.default_rng(seed), np.repeat(range(len(per_block)), per_block)
    c = np.repeat(range(len(block)), rng.integers(*sizes, len(block)))
    x, y = rng.normal(size=(2, len(c)))
    data = {"c": c, "b": block[c], "t": c % 2, "x": x, "y": y, "w": rng.lognormal(0, 0.5, len(c))}
    return pd.DataFrame(data).assign(v=rng.normal(size=len(block))[c])


def dense(data, fit_of, design, unit):
    """The variance and df from matrices of rows by rows, with ℓ found by linearity."""
    identity, w = np.eye(len(data)), data["w"].to_numpy()
    weights = np.array([fit_of(data.assign(y=y)).params["ate"] for y in identity])
    root = np.sqrt(w)
    residual = identity - design @ np.linalg.pinv(design * root[:, None]) * root
    working = (identity + np.equal.outer(data["c"].values, data["c"].values)) / 2
    own = np.array([weights * (unit == i) for i in np.unique(unit)])
    g = own @ residual
    scale = np.diag(own @ working @ own.T) / np.diag(g @ working @ g.T)
    scores = np.sqrt(np.outer(scale, scale)) * (g @ working @ g.T)
    return np.sqrt(scale @ (g @ data["y"]) ** 2), np.trace(scores) ** 2 / (scores**2).sum()


@pytest.mark.parametrize(
    ("pooling", "adjust", "sizes"),
    list(itertools.product(["size", "fixed_effects"], ["pooled", "interacted"], [(2, 5), (1, 2)])),
)
def test_it_equals_its_dense_matrices(pooling, adjust, sizes):
    pairs = (2, 2, 2) if (pooling, adjust) == ("size", "pooled") else ()
    data = trial(per_block=(8, 6, *pairs), sizes=sizes)
    options = {"weights": "w", "pooling": pooling, "adjust": adjust, "variance": "small_sample"}

    def fit_of(table):
        cluster = "c" if sizes[0] > 1 else None
        return cfx.fit("y ~ t | b + x + v", table, "blocked", cluster=cluster, **options)

    t, small = data[["t"]].to_numpy(float), data["b"].to_numpy() > 1
    blocks, x = pd.get_dummies(data["b"]).to_numpy(float), data[["x", "v"]].to_numpy()
    x = x - blocks @ (blocks.T * data["w"].values @ x / (blocks.T @ data["w"].values)[:, None])
    effects = t if pooling == "fixed_effects" else t * np.c_[blocks[:, :2], small]
    design = np.hstack([blocks, effects, x, *([x * t] if adjust == "interacted" else [])])
    expected = dense(data, fit_of, design, np.where(small, -data["b"], data["c"]))
    np.testing.assert_allclose(fit_of(data).effects()[["std_error", "df"]].iloc[0], expected, 1e-8)


def test_a_subgroup_without_covariates_is_its_own_trial():
    data = trial(per_block=(10, 10), sizes=(8, 12)).assign(kind=lambda d: d.index % 2)
    options = {"cluster": "c", "weights": "w", "variance": "small_sample"}
    split = cfx.fit("y ~ t | b", data, "blocked", by="kind", **options).effects()
    alone = cfx.fit("y ~ t | b", data[data["kind"] == 1], "blocked", **options).effects()
    columns = ["estimate", "std_error", "df"]
    np.testing.assert_allclose(split[split["subgroup"] == 1][columns], alone[columns], 1e-9)


def test_pairs_with_covariates_get_it_by_default():
    data = trial(per_block=[2] * 12, sizes=(1, 2))
    fits = [
        cfx.fit("y ~ t | b + x + v", data, "blocked", variance=v)
        for v in ("design", "small_sample")
    ]
    pd.testing.assert_frame_equal(fits[0].effects(), fits[1].effects())


@pytest.mark.parametrize(
    "data",
    [
        trial(per_block=[4] * 40, sizes=(2, 60)),
        trial(per_block=[40], sizes=(20, 21)).assign(t=lambda d: d["c"] < 3),
    ],
    ids=["blocks of unequal clusters", "three treated clusters"],
)
def test_a_narrow_variance_names_it_and_it_does_not_name_itself(data):
    def fit(**options):
        return cfx.fit("y ~ t | b", data, "blocked", cluster="c", **options)

    assert warned(fit, 'variance="small_sample"')
    assert not warned(lambda: fit(variance="small_sample"), 'variance="small_sample"')
    assert fit(variance="small_sample").effects()["df"][0] < fit().effects()["df"][0]


def test_an_ordinary_trial_has_no_warning():
    data = trial(per_block=[20] * 5, sizes=(8, 12))
    assert warnings_of(lambda: cfx.fit("y ~ t | b + x", data, "blocked", cluster="c")) == []
