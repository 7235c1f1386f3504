"""Projected Newton and the interior-point method."""

import numpy as np
import pytest
import torch

from ctorch import Grid, minimize
from ctorch.objectives import Simplex

METHODS = ["projected-newton", "interior-point"]


def least_squares(size, dtype=torch.float64):
    matrix, target = (
        torch.randn(2 * size, size, dtype=dtype),
        3 * torch.randn(2 * size, dtype=dtype),
    )
    return matrix, target, lambda x: (matrix @ x.flatten() - target).square().sum() / 2


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("bounds", [(0, np.inf), (-0.2, 0.3), (-np.inf, np.inf)])
@pytest.mark.parametrize("method", METHODS)
def test_bounded_least_squares_agrees_with_scipy(method, bounds, scale):
    from scipy.optimize import lsq_linear

    matrix, target, fn = least_squares(12)

    def watched(x):
        assert bounds[0] <= x.min() and x.max() <= bounds[1]
        return scale * fn(x)

    found = minimize(watched, torch.randn(12).double(), method, bounds=bounds, max_iter=60)
    assert found.converged, found.reason
    np.testing.assert_allclose(found.x, lsq_linear(matrix, target, bounds, "bvls").x, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_interior_point_reaches_the_simplex_from_outside(dtype):
    _, _, fn = least_squares(18, dtype)
    simplex = Simplex(Grid((2, 3)), support=[[1, 1, 0], [0.5, 1, 1]])
    x0 = 3 * torch.rand(3, 2, 3, dtype=dtype) - 1
    found = minimize(fn, x0, "interior-point", constraint=simplex)
    assert found.converged, found.reason
    torch.testing.assert_close(found.x.sum(0), simplex.total.to(dtype))
    other = minimize(fn, x0, "fista", constraint=simplex, max_iter=500)
    torch.testing.assert_close(found.x, other.x, atol=2e-3, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_curved_valley_with_its_minimum_on_a_bound(method):
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    x0, bounds = torch.tensor([-1.2, 1.0], dtype=torch.float64), (-2, torch.tensor([0.5, 2]))
    found = minimize(rosenbrock, x0, method, bounds=bounds, max_iter=200)
    assert found.x.tolist() == pytest.approx([0.5, 0.25], abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_backs_off_from_nan_and_accepts_a_start_at_the_solution(method):
    for start in (100.0, 1.0):
        found = minimize(lambda x: (x - x.log()).sum(), torch.tensor([start]).double(), method)
        assert found.converged and found.x.item() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_budgets_are_kept_and_a_resumed_run_is_the_same(method):
    (_, _, fn), x0 = least_squares(12), torch.ones(12, dtype=torch.float64)
    first = minimize(fn, x0, method, bounds=(0, 1), max_eval=20)
    assert first.status == "max_eval" and first.history[-1].evaluations <= 20
    rest = minimize(fn, x0, method, bounds=(0, 1), max_iter=4, resume=first.state.state_dict())
    assert torch.equal(rest.x, minimize(fn, x0, method, bounds=(0, 1), max_iter=4).x)


def test_projected_newton_refuses_a_simplex():
    with pytest.raises(ValueError, match="bounds only, got Simplex"):
        minimize(
            lambda x: x[0].square().sum(), torch.ones(2, 1, 1), "projected-newton",
            constraint=Simplex(Grid((1, 1))),
        )  # fmt: skip
