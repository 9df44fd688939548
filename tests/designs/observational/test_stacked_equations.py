"""Both variances against the whole stack of equations, summed over all treatment vectors and
differentiated numerically.
"""

import itertools

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import clustered

import clusterfx as cfx

Z = np.linspace(-8, 8, 81)
DENSITY = stats.norm.pdf(Z) * (Z[1] - Z[0])
ALPHA, SIZES = 0.45, (3, 4, 5)


class Cluster:
    def __init__(self, rows):
        self.n, self.t, self.s = len(rows), rows.t.to_numpy(), rows.t.sum()
        self.x = np.column_stack([np.ones(self.n), rows.x])
        self.seen, self.y = rows.ill.notna().to_numpy(), rows.ill.fillna(0).to_numpy()
        self.member = (rows.kind == "a").to_numpy()
        self.vectors = np.array(list(itertools.product([0, 1], repeat=self.n)))
        self.counts, self.observed = self.vectors.sum(1), (self.vectors == self.t).all(1)

    def law(self, theta, shift=0):
        """Each vector's probability, and the observed one's score."""
        p = special.expit((self.x @ theta[:2])[:, None] + shift + theta[2] * Z)
        given = np.exp(self.vectors @ np.log(p) + (1 - self.vectors) @ np.log1p(-p)) * DENSITY
        posterior = given[self.observed][0] / given[self.observed].sum()
        residual = (self.t[:, None] - p) * posterior
        return given.sum(1), np.append(self.x.T @ residual.sum(1), residual.sum(0) @ Z)

    def inverse(self, chance, weighting):
        """What multiplies the policy's chance of the observed vector, for each person."""
        if weighting == "vector":
            return np.full(self.n, 1 / chance[self.observed][0])
        alike = (self.counts == self.s)[:, None] & (self.vectors == self.t)
        return alike.sum(0) / (chance @ alike)

    def columns(self, k):
        return np.column_stack([self.x, np.full(self.n, k / (self.n - 1))])


def treated_mean_equations(c, at, estimator, weighting, average):
    theta, rate, beta, mean = at[:3], at[3], at[4:-1], at[-1]
    chance, score = c.law(theta)
    members = max(c.member.sum(), 1)
    size = c.member.sum() if average == "individuals" else float(c.member.any())
    share, used = c.member * size / members, c.seen * (c.t == 1)
    weight = c.inverse(chance, weighting) * ALPHA ** (c.s - 1) * (1 - ALPHA) ** (c.n - c.s)
    link = (lambda v: v) if estimator == "dr_picov" else special.expit
    predictions = [link(c.columns(k) @ beta[:3]) @ share for k in range(c.n)]
    term = stats.binom.pmf(range(c.n), c.n - 1, ALPHA) @ predictions
    x = c.columns(c.s - 1)
    if estimator == "dr_picov":
        x = np.column_stack([x, weight])
        policy = ALPHA ** (c.counts - 1.0) * (1 - ALPHA) ** (c.n - c.counts)
        term += beta[3] * (policy**2 / chance) @ c.vectors @ share
    residual = used * (c.y - link(x @ beta))
    fitted_with = {"dr_wls": share * weight, "dr_picov": share}.get(estimator, 1)
    own = {
        "ipw": (share * weight * used) @ c.y / rate - mean * size,
        "hajek": (share * weight * used) @ (c.y - mean) / rate,
        "dr": term + (share * weight) @ residual / rate - mean * size,
    }.get(estimator, term - mean * size)
    response = (c.member * (c.t == 1)) @ (c.seen - rate)
    return np.concatenate([score, [response], x.T @ (fitted_with * residual), [own]])


def correlated_equations(c, at, weighting):
    theta, rates, shift, mean = at[:3], at[3:5], at[5], at[-1]
    chance, score = c.law(theta)
    by_count = np.bincount(c.counts, c.law(theta, shift)[0])
    omega = dict(zip(SIZES, np.split(at[6:-1], np.cumsum(np.add(SIZES, 1))[:-1])))
    weight = c.inverse(chance, weighting) * omega[c.n][c.s] / special.comb(c.n, c.s)
    term = (c.member * c.seen * weight / rates[c.t]) @ c.y / max(c.member.sum(), 1)
    return np.concatenate(
        [
            score,
            [(c.member * (c.t == a)) @ (c.seen - rates[a]) for a in (0, 1)],
            [by_count @ np.arange(c.n + 1) / c.n - ALPHA],
            *((by_count - omega[n]) if n == c.n else np.zeros(n + 1) for n in SIZES),
            [term - mean * c.member.any()],
        ]
    )


def solve_stack(data, equations, start):
    """The last unknown, with its sandwich and one-step jackknife errors."""
    clusters = [Cluster(rows) for _, rows in data.groupby("g")]

    def stack(at):
        return np.array([equations(c, at) for c in clusters])

    at = optimize.root(lambda at: stack(at).sum(0), start, tol=1e-12).x
    steps = 1e-5 * np.eye(len(at))
    own = np.stack([(stack(at + h) - stack(at - h)) / 2e-5 for h in steps], axis=2)
    scores, total = stack(at)[..., None], own.sum(0)
    sandwich, deleted = (np.linalg.solve(j, scores)[:, -1, 0] for j in (total, total - own))
    return at[-1], np.linalg.norm(sandwich), np.linalg.norm(deleted) * (1 - 1 / len(own)) ** 0.5


@pytest.fixture(scope="module")
def data():
    table = clustered(1, 45, (3, 6), sigma=1.6)
    table.loc[::7, "ill"] = np.nan
    table.loc[table.g < 3, "kind"] = "b"
    return table


def assert_stack_agrees(data, equations, rest, treatment, **options):
    fits = [
        cfx.fit("ill ~ t | g + x", data, "observational", by="kind", alpha=ALPHA, **options, **own)
        for own in ({"variance": "sandwich"}, {"variance": "small_sample"})
    ]
    rows = [fit.means().query(f"subgroup == 'a' and {treatment}").iloc[0] for fit in fits]
    models = fits[0].models
    theta = models["propensity"].params if "propensity" in models else [0, 0.5, 1.5]
    expected = solve_stack(data, equations, [*theta, *rest])
    found = rows[0].estimate, rows[0].std_error, rows[1].std_error
    np.testing.assert_allclose(found, expected, rtol=2e-5)


@pytest.mark.parametrize(
    ("estimator", "weighting", "average"),
    [
        ("ipw", "count", "clusters"),
        ("ipw", "vector", "individuals"),
        ("hajek", "count", "individuals"),
        ("reg", "vector", "individuals"),
        ("dr", "count", "individuals"),
        ("dr_wls", "vector", "clusters"),
        ("dr_wls", "count", "individuals"),
        ("dr_picov", "vector", "clusters"),
        ("dr_picov", "vector", "individuals"),
    ],
)
def test_independent_policy_errors_are_those_of_the_stack(data, estimator, weighting, average):
    options = {"estimator": estimator, "weighting": weighting, "average": average}
    model = {} if estimator in ("ipw", "hajek") else {"outcome": "t * (share(t) + x)"}
    assert_stack_agrees(
        data,
        lambda c, at: treated_mean_equations(c, at, **options),
        [0.8, *np.zeros(3 + (estimator == "dr_picov")), 0.5],
        "treatment == 1",
        **options,
        **model,
    )


@pytest.mark.parametrize("weighting", ["vector", "count"])
def test_correlated_policy_errors_are_those_of_the_stack(data, weighting):
    assert_stack_agrees(
        data,
        lambda c, at: correlated_equations(c, at, weighting),
        [0.8, 0.8, 0, *np.full(sum(SIZES) + len(SIZES), 0.2), 0.5],
        "treatment != treatment",
        policy="correlated",
        weighting=weighting,
    )
