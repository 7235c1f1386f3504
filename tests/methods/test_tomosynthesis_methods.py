"""The methods of the tomosynthesis papers against dense algebra."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import ctorch
from ctorch import geometry, methods, objectives, optim, phantoms
from ctorch.optim.barzilai_borwein import ClippedBarzilaiBorwein

GRID = ctorch.Grid((2, 4, 3), spacing=(2.0, 1.0, 1.5), center=(2, 0, 0))
SCAN = geometry.tomosynthesis(
    angles_deg=[-30, -10, 10, 30], detector_shape=(4, 5), pixel_size=1.0, source_to_detector=50.0
)
SETTINGS = {"strength": 0.3, "data_smoothing": 0.2, "tv_smoothing": 0.1}


@pytest.fixture
def problem():
    A = ctorch.Projector(GRID, SCAN)
    truth = torch.rand(GRID.shape, dtype=torch.float64)
    data = A(truth) + 0.1 * torch.randn(SCAN.shape, dtype=torch.float64)
    matrix = A(torch.eye(24).double().reshape(24, *GRID.shape)).reshape(24, -1).T.numpy()
    return A, data, matrix


def differences(x):
    x = x.reshape(GRID.shape)
    steps = [np.diff(x, axis=a, append=x.take([-1], a)) / h for a, h in enumerate(GRID.spacing)]
    return np.stack(steps).reshape(3, -1)


def test_an_alternation_is_two_shrinkages_and_a_least_squares_solve(problem):
    A, data, matrix = problem
    start = 0.4 * torch.rand(GRID.shape, dtype=torch.float64) + 0.3
    x, b = start.numpy().ravel(), data.numpy().ravel()
    residual, gradient = matrix @ x - b, differences(x)
    z = np.sign(residual) * np.maximum(abs(residual) - 0.2, 0)
    length = np.linalg.norm(gradient, axis=0)
    w = gradient * np.maximum(length - 0.1, 0) / np.where(length > 0, length, 1)
    D = np.stack([differences(unit).ravel() for unit in np.eye(24)], axis=1)
    rays, voxels = (1 / 0.2) ** 0.5, (0.3 / 0.1) ** 0.5
    expected = np.linalg.lstsq(
        np.vstack([rays * matrix, voxels * D]), np.hstack([rays * (b + z), voxels * w.ravel()])
    )[0]
    result = methods.alternating_minimization(A, data, start, inner_iter=50, max_iter=1, **SETTINGS)
    assert np.linalg.norm(result.x.numpy().ravel() - expected) < 0.01 * np.linalg.norm(expected - x)


def test_alternating_minimisation_reaches_the_minimum_without_masked_pixels(problem):
    A, data, matrix = problem
    mask = torch.rand(SCAN.shape) > 0.1
    kept = mask.numpy().ravel()

    def huber(size, smoothing):
        return np.where(size < smoothing, size**2 / 2 / smoothing, size - smoothing / 2).sum()

    def objective(x):
        misfit = huber(abs(matrix @ x - data.numpy().ravel())[kept], 0.2)
        return misfit + 0.3 * huber(np.linalg.norm(differences(x), axis=0), 0.1)

    expected = scipy.optimize.minimize(objective, np.zeros(24))
    start, holed = torch.zeros(GRID.shape).double(), data.where(mask, torch.nan)
    result = methods.alternating_minimization(
        A, holed, start, mask=mask, inner_iter=5, tol=1e-5, max_iter=500, **SETTINGS
    )
    assert result.converged
    assert result.value == pytest.approx(expected.fun, rel=1e-6)
    assert result.x.numpy().ravel() == pytest.approx(expected.x, abs=1e-3)


def test_with_wide_smoothings_alternating_minimisation_is_tikhonov_even_in_float32(problem):
    A, data, matrix = problem
    D = np.stack([differences(unit).ravel() for unit in np.eye(24)], axis=1)
    b = data.numpy().ravel()
    expected = np.linalg.solve(0.1 * matrix.T @ matrix + 0.3 * D.T @ D, 0.1 * matrix.T @ b)
    value = (0.1 * np.sum((matrix @ expected - b) ** 2) + 0.3 * np.sum((D @ expected) ** 2)) / 100
    # The thesis's settings, on an image so faint that its gradients vanish beside the smoothing.
    wide = {"strength": 1 / 50, "data_smoothing": 50 / 0.1, "tv_smoothing": 1 / 0.3}
    faint, start = 1e-3 * data.float(), torch.zeros(GRID.shape)
    result = methods.alternating_minimization(A, faint, start, inner_iter=50, **wide)
    assert 1e3 * result.x.numpy().ravel() == pytest.approx(expected, abs=1e-3)
    assert 1e6 * result.value == pytest.approx(value, rel=1e-4)


def test_the_count_of_inner_steps_is_carried_on_and_survives_a_resume(problem):
    A, data, _ = problem
    start = torch.zeros(GRID.shape).double()

    def run(max_iter, **options):
        result = methods.alternating_minimization(
            A, data, start, inner_iter=50, max_iter=max_iter, **SETTINGS, **options
        )
        # One evaluation for each step of CGLS, and one for the new point.
        return result, np.diff([record.evaluations for record in result.history]) - 1

    free, (whole, carried) = run(12)[1], run(12, carry_inner_iter=True)
    assert (np.diff(free) > 0).any()
    assert carried[0] == free[0] and (np.diff(carried) <= 0).all()
    saved = run(1, carry_inner_iter=True)[0].state.state_dict()
    assert_close(run(12, carry_inner_iter=True, resume=saved)[0].x, whole.x, rtol=0, atol=1e-12)


def test_clipped_step_lengths_follow_algorithms_3_and_4_of_the_thesis():
    weights = torch.tensor([0.05, 0.3, 1.0, 4.0, 30.0], dtype=torch.float64)

    def fn(x):
        return (weights * (1 - (x - 4).cos())).sum()

    def gradient(x):
        return weights * (x - 4).sin()

    low, high, xs = 0.1, 0.3, []
    rule = ClippedBarzilaiBorwein(
        scaling=10.0, threshold=0.15, window=1, first=0.15, shortest=low, longest=high
    )
    method = optim.Descent(rule, optim.Armijo(shrink=0.4, window=25))
    x = torch.full((5,), 1.2, dtype=torch.float64)
    ctorch.minimize(fn, x, method, max_iter=25, callback=lambda state: xs.append(state.x.clone()))

    values, length, threshold, lengths = [], 0.15, 0.15, []
    for found in xs[1:]:
        values.append(fn(x))
        move = -length * x.clamp(0.1, 10) * gradient(x)
        while fn(x + move) > max(values[-25:]) + 1e-4 * gradient(x) @ move:
            move = 0.4 * move
        change, x = gradient(x + move) - gradient(x), x + move
        assert_close(found, x, rtol=1e-5, atol=1e-5)
        wide, narrow = move / x.clamp(0.1, 10), change * x.clamp(0.1, 10)
        long = (wide @ wide / (wide @ change)).clamp(low, high) if wide @ change > 0 else high
        short = (move @ narrow / (narrow @ narrow)).clamp(low, high) if move @ narrow > 0 else high
        is_short = short / long <= threshold
        length, threshold = (short, 0.9 * threshold) if is_short else (long, 1.1 * threshold)
        lengths.append(float(length))
    assert len(lengths) == 25 and {low, high} < set(lengths)
    with pytest.raises(ValueError, match=r"got 1, 0\.1 and 2"):
        ClippedBarzilaiBorwein(first=0.1, shortest=1, longest=2)


def test_the_spheres_of_p1_take_a_radius():
    grid = ctorch.Grid((7, 31, 31), spacing=(5, 2, 2))
    excess = phantoms.four_spheres(grid, radius=0.08)[1, :, 16:, 16:] - 0.5
    assert excess.sum().item() / 0.3 * 20 == pytest.approx(4 / 3 * np.pi * 4.96**3, rel=0.02)
    with pytest.raises(ValueError, match=r"radius .* got 5"):
        phantoms.four_spheres(grid, radius=5)


def test_alternating_minimisation_refuses_what_it_cannot_do(problem):
    A, data, _ = problem
    with pytest.raises(ValueError, match="takes no bounds"):
        methods.alternating_minimization(
            A, data, torch.zeros(GRID.shape), bounds=(0, 1), **SETTINGS
        )
    with pytest.raises(TypeError, match="linear Projector"):
        methods.alternating_minimization(torch.exp, data, torch.zeros(GRID.shape), **SETTINGS)


def test_a_levenberg_marquardt_step_matches_the_dense_jacobian():
    attenuation = torch.tensor([[0.05, 0.09], [0.03, 0.04]], dtype=torch.float64)
    response = torch.tensor([[60.0], [40.0]], dtype=torch.float64)
    full = ctorch.PolyenergeticModel(ctorch.Projector(GRID, SCAN), attenuation, response)
    model = objectives.SumToOne(full)
    data = model(torch.rand(1, *GRID.shape, dtype=torch.float64))
    start = torch.full((1, *GRID.shape), 0.5, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(model, start).reshape(-1, 24)
    gradient = jacobian.T @ (model(start) - data).flatten()
    damped = jacobian.T @ jacobian + gradient.norm() * torch.eye(24).double()
    method = methods.levenberg_marquardt(shift=(1e-3, 1e6), tol=1e-12)
    result = ctorch.minimize(objectives.LeastSquares(model, data), start, method, max_iter=1)
    assert_close((result.x - start).flatten(), torch.linalg.solve(damped, -gradient))
