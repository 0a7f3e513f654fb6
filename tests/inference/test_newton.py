"""The ascent on a parabola, and the structured matrices that it solves with."""

import numpy as np
import pytest
from scipy import linalg

from neulvm_ppl.inference.density import Evaluation
from neulvm_ppl.inference.geometry.curvature import Curvature
from neulvm_ppl.inference.geometry.expansion import Expansion
from neulvm_ppl.inference.optimizers.newton import Ascent, Objective, ascend

NO_TRAITS, EYE = np.zeros((1, 0, 0)), np.eye(3)
INFORMATION = Curvature.of_blocks(100 * EYE, NO_TRAITS)
CURVATURE = np.diag([100.0, 100.0, 10_000.0])  # as on real spikes, one direction is far stiffer than the information


def under_a_normal_prior(point):
    prior = -point @ point / 2, -point, Curvature.of_blocks(EYE, NO_TRAITS)
    return Expansion(point, *prior, point, EYE, np.zeros(0), None, EYE, point, EYE, EYE, EYE, EYE[:, :0])


def steps(cliff=np.inf):
    """Beyond the ``cliff`` the value drops, and the gradient does not show it."""

    def slope(here, guess=None):
        fall = 1e6 * (np.abs(here.point).max() > cliff)
        return Evaluation(here, -here.point @ CURVATURE @ here.point / 2 - fall, -CURVATURE @ here.point)

    start = Ascent(slope(under_a_normal_prior(np.array([0.1, 0.1, 0.01]))), INFORMATION)
    return ascend(start, Objective(under_a_normal_prior, slope, lambda *_: INFORMATION))


def test_a_step_that_overshoots_teaches_the_curvature():
    states = steps()
    first, *_, last = (next(states) for _ in range(5))
    assert first.here.at.point[2] == 0.01
    assert (first.curvature @ EYE)[2, 2] == pytest.approx(CURVATURE[2, 2], rel=0.05)
    assert last.here.log_posterior > -0.01 and last.remaining_gain < 0.01


def test_a_step_over_a_cliff_teaches_nothing_and_the_next_is_shorter():
    first = next(steps(cliff=0.5))
    np.testing.assert_array_equal(first.curvature @ EYE, INFORMATION @ EYE)
    assert first.radius < 0.5


def structured(rng, size=3, units=5, rows=2):
    """A curvature, and the same as a dense matrix."""
    corner, blocks = (
        x @ x.mT + np.eye(x.shape[-1]) for x in map(rng.standard_normal, ((size, size), (units, rows, rows)))
    )
    basis, core = rng.standard_normal((size + units * rows, 2)), np.diag([2.0, -0.01])
    traits = np.einsum("uab,uv->aubv", blocks, np.eye(units)).reshape(rows * units, -1)
    return Curvature(corner, blocks, basis, core), linalg.block_diag(corner, traits) + basis @ core @ basis.T


def test_a_curvature_acts_as_its_dense_matrix():
    rng = np.random.default_rng(0)
    (curvature, dense), (other, other_dense) = structured(rng), structured(rng)
    eye, inverse = np.eye(len(dense)), np.linalg.inv(dense)
    np.testing.assert_allclose((curvature + other * 2) @ eye, dense + 2 * other_dense, atol=1e-9)
    np.testing.assert_allclose(curvature.solve(eye), inverse, atol=1e-9)
    assert curvature.root.log_determinant == pytest.approx(np.linalg.slogdet(inverse)[1] / 2)
    assert curvature.trace_against(other) == pytest.approx(np.trace(inverse @ other_dense))


def test_a_curvature_changes_coordinates_as_its_dense_matrix():
    rng = np.random.default_rng(1)
    curvature, dense = structured(rng)
    jacobian = np.diag(rng.uniform(0.5, 2, len(dense)))
    jacobian[3:, 1] = rng.standard_normal(len(dense) - 3)  # a spread moves every trait
    moved = curvature.through(jacobian[:, :3], np.diag(jacobian)[3:])
    np.testing.assert_allclose(moved @ np.eye(len(dense)), jacobian.T @ dense @ jacobian, atol=1e-9)
