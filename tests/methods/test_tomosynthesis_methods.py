"""Alternating minimisation and Levenberg-Marquardt against dense algebra."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import ctorch
from ctorch import geometry, methods, objectives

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
