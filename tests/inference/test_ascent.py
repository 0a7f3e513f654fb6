from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

from neulvm_ppl.inference.gradient.ascent import Ascent, ascend, reminded
from neulvm_ppl.inference.gradient.objective import Slope

INFORMATION = 100 * np.eye(3)
CURVATURE = np.diag([100.0, 100.0, 10_000.0])  # as on real spikes, one direction is far stiffer than the information


@dataclass
class Parabola:
    cliff: float = np.inf  # beyond this distance the value drops, and the gradient does not show it
    windows = (None,)
    problem = SimpleNamespace(dimension=3)
    information_cost = 4

    def slope(self, point):
        value = -point @ CURVATURE @ point / 2 - 1e6 * (np.abs(point).max() > self.cliff)
        return Slope(point, value, -CURVATURE @ point, np.eye(3))


def steps(objective):
    return ascend(objective, Ascent(objective.slope(np.array([0.1, 0.1, 0.01])), INFORMATION), 1e-3, 1)


def test_a_step_that_overshoots_teaches_the_curvature():
    first, *later = steps(Parabola())
    assert first.here.point[2] == 0.01
    assert first.precision[2, 2] == pytest.approx(CURVATURE[2, 2], rel=0.05)
    assert len(later) <= 4
    assert later[-1].here.value > -0.01


def test_a_step_over_a_cliff_teaches_nothing():
    first = next(steps(Parabola(cliff=0.5)))
    np.testing.assert_array_equal(first.precision, INFORMATION)
    assert first.falls == 1


def test_what_was_learnt_carries_over_to_more_windows():
    *_, last = steps(Parabola())
    precision = reminded(last._replace(precision=4 * INFORMATION), windows=4).precision
    np.testing.assert_allclose(np.diag(precision), 4 * np.diag(CURVATURE), rtol=0.1)
