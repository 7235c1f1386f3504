"""What a solver does on the way, which a test of where it ends cannot see."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from torch.testing import assert_close

from ctorch import minimize, optim
from ctorch.optim import Armijo, Descent, StrongWolfe
from ctorch.optim.problem import Problem
from solver_cases import Regression, doubles


def iterates(fn, start, method, count, **options):
    xs = []
    minimize(
        fn, start, method, max_iter=count, callback=lambda s: xs.append(s.x.clone()), **options
    )
    return torch.stack(xs)


def searched(search, fn, first):
    """The step that a search takes along the positive axis from 0, and every step that it tried."""
    tried = []
    problem = Problem(lambda x: tried.append(x.item()) or fn(x).sum())
    point = problem.evaluate(doubles(0.0))
    step = search.search(problem.line(point, doubles(1.0)), point.gradient.item(), first)
    return step, tried[1:]


@pytest.mark.parametrize("first", [0.6, 1.5, 2.0])
def test_wolfes_second_trial_is_the_minimum_of_a_cubic(first):
    step, tried = searched(StrongWolfe(curvature=0.01), lambda t: t**3 / 3 - t, first)
    assert tried == pytest.approx([first, 1]) and step == tried[-1]


def test_wolfe_interpolates_the_slopes_where_rounding_hides_the_values():
    step, tried = searched(StrongWolfe(), lambda t: 1e20 + (t - 1) ** 2, 3.0)
    assert tried == pytest.approx([3, 1]) and step == tried[-1]


@pytest.mark.parametrize("first", [2.5, 8.0])
def test_armijos_second_trial_is_the_minimum_of_a_parabola(first):
    step, tried = searched(Armijo(), lambda t: (t - 1) ** 2, first)
    assert tried == pytest.approx([first, 1]) and step == tried[-1]


@pytest.mark.parametrize("search", [Armijo(decrease=0.4), StrongWolfe(decrease=0.4)])
@pytest.mark.parametrize(("first", "is_enough"), [(1.19, True), (1.21, False)])
def test_a_step_must_gain_its_share_of_what_the_slope_promises(search, first, is_enough):
    # (t - 1)² ≤ 1 - 0.4 · 2t up to t = 1.2.
    step, _ = searched(search, lambda t: (t - 1) ** 2, first)
    assert (step == first) == is_enough and step < 1.2


def test_barzilai_borwein_takes_the_least_of_its_recent_short_steps():
    f, method = Regression(columns=18), Descent(optim.BarzilaiBorwein(), Armijo(window=25))
    steps = [r.step for r in minimize(f, f.start, method, max_iter=20).history[1:]]
    xs = iterates(f, f.start, method, 20)
    gs = (xs @ f.matrix.T - f.data) @ f.matrix
    threshold, shorts, used_an_older = 0.5, [], False
    for k in range(1, 20):
        s, y = xs[k] - xs[k - 1], gs[k] - gs[k - 1]
        length = s @ s / (s @ y)
        shorts.append(s @ y / (y @ y))
        if is_short := shorts[-1] <= threshold * length:
            length = min(shorts[-3:])
            used_an_older |= bool(length < shorts[-1])
        threshold *= 0.9 if is_short else 1.1
        assert_close(xs[k + 1], xs[k] - steps[k] * length * gs[k])
    assert used_an_older


@pytest.mark.parametrize("batch_dims", [0, 1])
def test_preconditioned_cg_takes_scipys_steps(batch_dims):
    f, scale = Regression(), torch.logspace(-1, 1, 8, dtype=torch.float64)
    normal, right = f.matrix.T @ f.matrix, f.matrix.T @ f.data
    expected, _ = scipy.sparse.linalg.cg(
        normal.numpy(), right.numpy(), f.start.numpy(), maxiter=3, M=np.diag(scale.numpy())
    )
    found = optim.cg(
        lambda v: v @ normal, right[None], f.start[None],
        preconditioner=lambda v: scale * v, max_iter=3, batch_dims=batch_dims,
    )  # fmt: skip
    assert_close(found.x[0], torch.from_numpy(expected))


@pytest.mark.parametrize("margin", [0.99, 1.01])
def test_cgls_has_converged_only_within_its_tolerance(margin):
    f = Regression()
    A, b = f.matrix, f.data
    x = optim.cgls(A.mv, A.T.mv, b, max_iter=3).x
    left = ((A.T @ (b - A @ x)).norm() / (A.T @ b).norm()).item()
    found = optim.cgls(A.mv, A.T.mv, b, max_iter=3, tol=margin * left)
    assert found.residual == pytest.approx(left) and found.converged == (margin > 1)


def test_one_inner_step_of_newton_is_enough_with_the_exact_preconditioner():
    curvatures, start = doubles(1, 30, 900), doubles(1, 1, 1)
    method = Descent(optim.ShiftedNewton(max_iter=1), Armijo())
    xs = iterates(lambda x: curvatures @ x**2, start, method, 1, preconditioner=1 / curvatures)
    assert_close(xs[1], 0 * start)


def test_projected_newton_ends_a_quadratic_in_one_step():
    f = Regression()
    xs = iterates(f, f.start, optim.ProjectedNewton(cg_tol=1e-12), 1, bounds=(-9, 9))
    assert_close(xs[1], f.solution)


@pytest.mark.parametrize("method", ["projected-newton", "interior-point"])
@pytest.mark.parametrize(("start", "ratio"), [(0.7, 0.547), (0.89, 0.217)])
def test_a_region_shrinks_if_a_step_gains_under_a_quarter_of_its_prediction(method, start, ratio):
    # Newton's step on √(1 + x²) is to -x³, and the model predicts a gain of x² √(1 + x²) / 2.
    result = minimize(lambda x: (1 + x**2).sqrt().sum(), doubles(start), method, max_iter=1)
    value = (1 + start**2) ** 0.5
    assert result.x.item() == pytest.approx(-(start**3))
    assert (value - result.value) / (start**2 * value / 2) == pytest.approx(ratio, abs=1e-3)
    assert (result.state.memory.radius < start + start**3) == (ratio < 0.25)


def test_an_interior_step_is_newtons_on_the_perturbed_optimality_conditions():
    f, method = Regression(), optim.InteriorPoint(cg_tol=1e-12)
    normal, problem = f.matrix.T @ f.matrix, Problem(f, optim.Bounds(-1.5, None))
    state = method.start(problem, f.solution + 0.05)
    for _ in range(2):
        x, z, barrier = state.x.clone(), state.memory.multipliers[0], state.memory.barrier
        slack, gradient = x + 1.5, normal @ (x - f.solution)
        # ∇f = z and slack · z = β, linearised in x and z.
        rows = [[normal, -torch.eye(8)], [z.diag(), slack.diag()]]
        system = torch.cat([torch.cat(row, dim=1) for row in rows])
        change = torch.linalg.solve(system, torch.cat([z - gradient, barrier - slack * z]))
        method.step(problem, state)
        assert_close(state.x, x + change[:8])
        assert_close(state.memory.multipliers[0], z + change[8:])


def test_a_diagonal_preconditioner_is_its_matrix():
    scale, v = doubles(0.5, 2, 8), doubles(3, -1, 5)
    diagonal = optim.Diagonal(scale)
    assert_close(diagonal.multiply(v), scale.diag() @ v)
    assert_close(diagonal.solve(v), torch.linalg.solve(scale.diag(), v))
    # Each element minimises |u| + (u - v)² / (2 · 0.5 · scale).
    assert_close(diagonal.prox(optim.SoftThreshold(1.0), v, 0.5), doubles(2.75, 0, 1))
