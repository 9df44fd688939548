"""The stand-ins for a small block's variance, against the methods page."""

import numpy as np
import pytest
from support import NUMBERS

import clusterfx as cfx
from validation.sameness import studies


def effect_of(data):
    row = cfx.fit("y ~ t | b", data, "blocked").effects().iloc[0]
    return row["estimate"], row["std_error"] ** 2, row["df"]


def cells_of(data):
    """The count, mean and variance by block and arm, and each block's share of the people."""
    cells = data.groupby(["b", "t"])["y"]
    count, mean, variance = (table.unstack() for table in (cells.size(), cells.mean(), cells.var()))
    return count, mean, variance, count.sum(axis=1) / len(data)


def test_small_blocks_of_which_one_has_half_take_their_plain_spread():
    data = studies.blocked([2, 2, 7]).assign(t=lambda d: d["t"] * (d["g"] < 6))
    _, mean, _, share = cells_of(data)
    effects = mean[1] - mean[0]
    np.testing.assert_allclose(effect_of(data), [share @ effects, effects.var() * share @ share, 2])


@pytest.mark.parametrize("larger", [[9], [9, 14]])
def test_a_lone_unit_takes_its_arms_mean_variance_in_the_larger_blocks(larger):
    data = studies.blocked([3, *larger])
    count, mean, variance, share = cells_of(data)
    variance.loc[0, 1] = variance.loc[1:, 1].mean()
    df = sum(larger) - 2 * len(larger)
    expected = [share @ (mean[1] - mean[0]), share**2 @ (variance / count).sum(axis=1), df]
    np.testing.assert_allclose(effect_of(data), expected)


def test_a_single_block_with_one_treated_unit_gives_the_pooled_t_test():
    data = studies.blocked([9]).assign(t=lambda d: d["g"] == 0)
    others = data["y"][~data["t"]]
    expected = [data["y"][data["t"]].item() - others.mean(), others.var() * (1 + 1 / 8), 7]
    np.testing.assert_allclose(effect_of(data), expected)


def test_each_blocks_own_means_and_effect():
    data = studies.blocked([8, 11])
    count, mean, variance, _ = cells_of(data)
    squared = variance / count
    estimates = np.r_[mean[0], mean[1], mean[1] - mean[0]]
    errors = np.sqrt(np.r_[squared[0], squared[1], squared[0] + squared[1]])
    found = cfx.fit("y ~ t | b", data, "blocked").group_estimates()
    found = found.sort_values(["treatment", "group"])
    np.testing.assert_allclose(found[NUMBERS], np.c_[estimates, errors])


@pytest.mark.parametrize("cluster", [None, "g"])
def test_the_poststratified_effects_df_are_the_subgroups_sum_and_at_most_the_whole_samples(cluster):
    data = studies.blocked([20, 24], (4, 9))
    for by in ("area", "kind"):
        table = cfx.fit("y ~ t | b + x", data, "blocked", cluster=cluster, by=by).effects()
        whole, found = table["df"][table["subgroup"].isna()]
        assert found == pytest.approx(min(whole, table["df"][table["subgroup"].notna()].sum()))
