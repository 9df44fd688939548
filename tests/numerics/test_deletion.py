"""The jackknife's one-step moves and their three guards, a cluster at a time."""

import numpy as np
import pytest

from clusterfx.numerics.deletion import deletion_steps, mixed_deletion_steps


def clusters(seed=0, count=12):
    """Scores and informations for three parameters."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 4, 3))
    return rng.normal(size=(count, 3)), x.swapaxes(1, 2) @ x


def test_a_direction_that_one_cluster_alone_informs_stays_still():
    scores, information = clusters()
    information[1:, 2] = information[1:, :, 2] = scores[:, 2] = 0
    others = information[1:, :2, :2].sum(axis=0)
    step = deletion_steps(scores, information)[0]
    np.testing.assert_allclose(step[:2], np.linalg.solve(others, scores[0, :2]))


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_long_step_is_cut_in_its_own_direction_alone(sign):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]
    diagonals = np.array([[2, 9], [3, 0.01], [4, 0.02]])
    information = rotation * diagonals[:, None] @ rotation.T
    scores = np.array([[0.7, sign], [0.1, 0.2], [0.3, 0.1]])
    expected = (scores / (diagonals.sum(axis=0) - diagonals)).clip(-3, 3)
    assert expected[0, 1] == 3 * sign
    found = deletion_steps(scores @ rotation.T, information, longest=3)
    np.testing.assert_allclose(found, expected @ rotation.T)


@pytest.mark.parametrize("sigma", [0.01, 0.03, 0.06, 5])
def test_a_step_that_would_halve_sigma_is_taken_in_its_square_and_stops_at_0(sigma):
    scores, information = clusters()
    scores -= scores.mean(axis=0)
    total = information.sum(axis=0)
    least = 1 / np.linalg.inv(total)[2, 2] / 4
    expected = []
    for score, own in zip(scores, information):
        others = total - own
        step = np.linalg.solve(others, score)
        if abs(step[2]) >= sigma / 2:
            # By the chain rule, with the others' score -ψ, but still in sigma's units.
            profiled = 1 / np.linalg.inv(others)[2, 2]
            in_square = step[2] * profiled / max(profiled - score[2] / sigma, least)
            new_square = max(sigma**2 - 2 * sigma * in_square, 0)
            step[2] = (sigma**2 - new_square) / (2 * sigma)
            step[:2] = np.linalg.solve(others[:2, :2], score[:2] - others[:2, 2] * step[2])
        expected.append(step)
    np.testing.assert_allclose(mixed_deletion_steps(scores, information, sigma), expected)
