import itertools

import numpy as np
import pandas as pd
import pytest
from support import reference, refused

import clusterfx as cfx

METHODS = ["sampford", "sunter", "systematic"]


def test_sampford_joint_probabilities_agree_with_the_sampling_package():
    expected = reference("expected/sampling_sampford_joint").set_index("LABEL")
    sizes = reference("data/mu284_frame").query("REG == 7").set_index("LABEL").P85
    found = cfx.joint_inclusion(sizes, 4)
    assert found.index.tolist() == found.columns.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found, expected, 1e-8)


@pytest.mark.parametrize("sizes", [[1, 2, 3, 4, 5, 5, 4], [1] * 6])
def test_sampford_joint_probabilities_are_the_sum_over_all_samples(sizes):
    pi, total = 3 * np.array(sizes) / sum(sizes), 0
    for drawn in map(list, itertools.combinations(range(len(pi)), 3)):
        flags = np.isin(range(len(pi)), drawn)
        total += (1 - pi[drawn]).sum() * (pi / (1 - pi))[drawn].prod() * np.outer(flags, flags)
    np.testing.assert_allclose(cfx.joint_inclusion(sizes, 3), 3 * total / np.trace(total), 1e-10)


@pytest.mark.parametrize("n", [1, 40, 200, 284])
@pytest.mark.parametrize("method", METHODS)
def test_frequencies_match_the_stated_probabilities_on_a_real_frame(method, n):
    frame, draws = reference("data/mu284_frame"), 20_000
    sizes = frame.set_index("LABEL").P85
    exact = cfx.joint_inclusion(sizes, n, method=method).to_numpy()
    seen = cfx.joint_inclusion(sizes, n, method=method, draws=draws, seed=1).to_numpy()
    assert (np.abs(seen - exact) <= 5.5 * np.sqrt(exact * (1 - exact) / draws) + 3 / draws).all()
    np.testing.assert_allclose(exact.sum(axis=1), n * np.diag(exact), 1e-9)
    drawn = cfx.sample_pps(frame, "P85", n, method=method, seed=2)
    assert len(drawn) == n
    np.testing.assert_allclose(drawn.inclusion, np.diag(exact)[drawn.index])
    assert (drawn.inclusion == 1).any() == (n > 1)


def test_sampford_draws_most_of_a_large_frame():
    frame = pd.DataFrame({"n": np.random.default_rng(0).lognormal(size=20_000)})
    drawn = cfx.sample_pps(frame, "n", 12_000, seed=0)
    assert len(drawn) == 12_000
    assert np.ptp((drawn.inclusion / drawn.n)[drawn.inclusion < 1]) < 1e-12


def test_strata_seeds_and_bad_input_when_sampling():
    frame = pd.DataFrame({"n": np.arange(1, 21), "s": ["a", "b"] * 10}, index=[7] * 20)
    drawn = cfx.sample_pps(frame, "n", {"a": 2, "b": 3}, strata="s", seed=0)
    assert drawn.s.value_counts().to_dict() == {"a": 2, "b": 3}
    assert drawn.equals(cfx.sample_pps(frame, "n", {"a": 2, "b": 3}, strata="s", seed=0))
    with refused("more than the 10 clusters in stratum 'a'"):
        cfx.sample_pps(frame, "n", 11, strata="s")
    with refused("must be positive"):
        cfx.sample_pps(frame.assign(n=frame.n - 1), "n", 2)
    with refused("overwritten"):
        cfx.sample_pps(drawn, "n", 2)


def test_two_stage_assignment_has_the_asked_counts_and_is_uniform():
    people = pd.DataFrame({"g": np.repeat(np.arange(7), 10)}).sample(frac=1, random_state=0)
    trials = [cfx.assign(people, cluster="g", alpha=[0, 0.3, 1], seed=s) for s in range(300)]
    assert list(people) == ["g"]
    assert trials[0].index.equals(people.index)
    clusters = trials[0].groupby("g").mean()
    np.testing.assert_allclose(clusters.treat, clusters.allocation)
    assert sorted(clusters.allocation.value_counts()) == [2, 2, 3]
    assert np.abs(np.mean([t.treat for t in trials], axis=0) - 1.3 / 3).max() < 0.11


def test_clusters_are_assigned_whole_within_blocks():
    people = pd.DataFrame(itertools.product(range(5), range(4), range(3)), columns=["b", "c", "i"])
    trial = cfx.assign(people, cluster="b:c", block="b", probability=0.25, seed=0)
    assert (trial.groupby(["b", "c"]).treat.nunique() == 1).all()
    assert (trial.groupby("b").treat.mean() == 0.25).all()
    assert cfx.assign(people, seed=0).treat.sum() == 30
    with refused('cluster="b:c"'):
        cfx.assign(people, cluster="c", block="b")
    with refused("overwritten"):
        cfx.assign(trial)
    with refused("need cluster="):
        cfx.assign(people, alpha=[0.2, 0.5])


@pytest.mark.parametrize("name", ["vaccine_study", "two_stage_trial", "blocked_trial", "pps_trial"])
def test_simulated_studies_are_seeded_and_their_truth_is_what_fits_find(name):
    generate = getattr(cfx.datasets, name)
    pd.testing.assert_frame_equal(generate(seed=1).data, generate(seed=1).data)
    errors = []
    for seed in range(60):
        study = generate(seed=seed)
        effects = study.fit(by=study.by).effects().query("std_error > 0")
        both = effects.merge(study.truth)
        assert len(both) == len(effects)
        errors.append(both.estimate - both.truth)
    assert (np.abs(np.mean(errors, axis=0)) < 3.5 * np.std(errors, axis=0) / np.sqrt(60)).all()


def test_planning_warns_of_identifiers_that_may_have_merged():
    data = {"id": 2.0**60 + 128 * np.arange(8), "size": np.arange(1.0, 9)}
    with pytest.warns(cfx.DataWarning, match="rounded to one"):
        cfx.assign(data, cluster="id", seed=1)
    with pytest.warns(cfx.DataWarning, match="rounded to one"):
        cfx.sample_pps(data, "size", 1, strata="id", seed=1)
