"""Every method on every problem."""

import math
from itertools import pairwise

import pytest
import torch
from scipy.optimize import lsq_linear
from torch.testing import assert_close

from ctorch import Grid, minimize
from ctorch.objectives import Simplex
from solver_cases import METHODS, Regression, barrier, doubles, rosenbrock


def every_method(*, but=()):
    names = [name for name in METHODS if name not in but]
    return pytest.mark.parametrize("method", [METHODS[name] for name in names], ids=names)


both_forms = pytest.mark.parametrize("structured", [True, False], ids=["structured", "plain"])
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


@every_method()
@both_forms
@both_dtypes
def test_least_squares_matches_the_dense_solve(method, structured, dtype):
    f = Regression(dtype)
    result = minimize(f if structured else f.__call__, f.start, method, max_iter=1000)
    assert result.converged, result.reason
    assert_close(result.x, f.solution, rtol=0, atol=5 * torch.finfo(dtype).eps ** 0.5)
    assert result.value == pytest.approx(f(result.x).item(), rel=1e-5)
    assert (f.start == 0.5).all() and not result.x.requires_grad


@every_method()
@both_forms
def test_bounded_runs_match_scipy_and_stay_feasible(method, structured):
    f = Regression()
    objective = f if structured else f.__call__
    result = minimize(objective, f.start + 3, method, bounds=(0.1, 1.3), max_iter=1000)
    expected = lsq_linear(f.matrix.numpy(), f.data.numpy(), (0.1, 1.3), method="bvls").x
    assert result.converged, result.reason
    assert_close(result.x, torch.from_numpy(expected), rtol=0, atol=1e-6)
    assert (f.lowest, f.highest) == (0.1, 1.3)


@every_method(but=["lbfgsb"])
def test_nearest_point_of_a_simplex(method):
    target = doubles(0.9, 0.5, -0.3).reshape(3, 1, 1)
    weights = doubles(1, 3, 2).reshape(3, 1, 1)

    def distance(x):
        assert x.min() >= 0 and x.sum().item() == pytest.approx(1, abs=1e-12)
        return (weights * (x - target) ** 2).sum()

    result = minimize(distance, torch.zeros_like(target), method, constraint=Simplex(Grid((1, 1))))
    assert_close(result.x.flatten(), doubles(0.6, 0.4, 0), rtol=0, atol=1e-6)


@every_method(but=["gd", "fista-power"])
def test_rosenbrock(method):
    result = minimize(rosenbrock, doubles(-1.2, 1), method, max_iter=2000, tol=1e-8)
    assert result.converged, result.reason
    assert_close(result.x, doubles(1, 1), rtol=0, atol=1e-4)


@every_method()
@both_dtypes
@pytest.mark.parametrize("start", [10.0, 100.0])
def test_backs_off_from_nan(method, dtype, start):
    result = minimize(barrier, torch.tensor([start], dtype=dtype), method, max_iter=300)
    assert result.converged, result.reason
    assert result.x.item() == pytest.approx(1, abs=2e-3)


@every_method()
def test_an_objective_that_is_always_nan_fails_and_keeps_x0(method):
    result = minimize(lambda x: x.sum() * math.nan, [1.0, 2.0], method)
    assert (result.status, result.converged, result.x.tolist()) == ("not_finite", False, [1, 2])


@every_method()
def test_an_objective_that_is_nan_beside_x0_fails_and_keeps_it(method):
    result = minimize(lambda x: torch.where(x == 0, x, math.nan).sum(), doubles(0), method)
    assert (result.status, result.x.item(), result.value) == ("stalled", 0, 0)


@every_method(but=["fista", "fista-power"])
def test_a_wrong_gradient_is_not_convergence(method):
    result = minimize(lambda x: (2 * x.detach() ** 2 - x**2).sum(), doubles(1, 2), method)
    assert (result.status, result.value) == ("stalled", 5)
    assert "gradient" in result.reason


@every_method()
def test_starting_at_the_solution(method):
    result = minimize(rosenbrock, doubles(1, 1), method)
    assert (result.converged, result.iterations, result.value) == (True, 0, 0)
    f = Regression()
    result = minimize(f.__call__, f.solution, method)
    assert result.converged, result.reason
    assert result.value <= f(f.solution)
    assert_close(result.x, f.solution)


@every_method()
def test_budgets_are_kept_and_values_are_true(method):
    start = doubles(-1.2, 1, 0.5)
    calls = []

    def counted(x):
        calls.append(x)
        return rosenbrock(x)

    for budget in (1, 2, 3, 5, 8):
        calls.clear()
        result = minimize(counted, start, method, max_eval=budget)
        assert result.status == "max_eval" and len(calls) <= budget
        assert result.value == rosenbrock(result.x) <= rosenbrock(start)
        result = minimize(rosenbrock, start, method, max_iter=budget - 1)
        assert (result.status, len(result.history)) == ("max_iter", budget)
        assert result.value == rosenbrock(result.x) <= rosenbrock(start)


@every_method(but=["shifted-matrix", "shifted-pairs", "lbfgsb"])
@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_rescaling_the_data_changes_no_bit(method, scale):
    plain, scaled = Regression(torch.float32), Regression(torch.float32, scale)
    results = [minimize(f, f.start, method, bounds=(0, None), max_iter=8) for f in (plain, scaled)]
    assert torch.equal(results[0].x, results[1].x)


@every_method(but=["sgp", "shifted-matrix"])
def test_a_preconditioner_undoes_bad_scaling(method):
    curvature = torch.logspace(0, 6, 30, dtype=torch.float64)
    result = minimize(
        lambda x: (curvature * (x - 1) ** 2).sum() / 2,
        torch.full((30,), 3.0, dtype=torch.float64),
        method,
        preconditioner=1 / curvature,
        max_iter=40,
    )
    assert_close(result.x, torch.ones_like(curvature), rtol=0, atol=1e-5)


@every_method(but=["fista-power", "newton"])
@pytest.mark.parametrize("bounds", [None, (0.1, 1.3)])
def test_an_iteration_costs_one_forward_and_one_adjoint(method, bounds):
    f = Regression(columns=18)
    result = minimize(f, f.start, method, bounds=bounds, max_iter=12, tol=0)
    last = result.history[-1]
    assert (last.iteration, last.evaluations, last.gradients) == (12, f.forwards, f.adjoints)
    if method is METHODS["fista"]:
        # Beyond that, a few steps are shortened, and a look-ahead that is projected costs one.
        assert f.adjoints <= 14 and f.forwards <= (16 if bounds is None else 28)
    else:
        assert (f.forwards, f.adjoints) == (13, 13)


@every_method(but=["bb", "sgp", "fista", "fista-power"])
def test_values_never_rise(method):
    history = minimize(rosenbrock, torch.tensor([-1.2, 1, 0.3]), method, max_iter=40).history
    assert all(a.value >= b.value for a, b in pairwise(history))
    assert all(type(entry) in (int, float) for record in history for entry in record)
