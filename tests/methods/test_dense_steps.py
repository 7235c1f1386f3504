"""The steps of the solvers on views, against their documented formulas on a dense matrix."""

import pytest
import torch
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

import ctorch
from ctorch import geometry, methods, objectives
from ctorch.methods.analytic.algebraic import sart
from ctorch.methods.multigrid import coarse_problem
from ctorch.methods.subsets import view_subsets
from ctorch.methods.terms import terms_of
from ctorch.methods.voxel_steps import stiffness_of
from plain_siddon import dense_matrix

GRID = ctorch.Grid((4, 4), 10.0)
SCAN = geometry.parallel_beam(angles_deg=range(3, 180, 5), detector_shape=(5,), pixel_size=8.0)
A = ctorch.Projector(GRID, SCAN)
MATRIX = torch.as_tensor(dense_matrix(GRID, SCAN))
RAYS = torch.arange(len(MATRIX)).view(SCAN.shape)
QUADRATIC = objectives.Quadratic(GRID)
PENALTY = hessian(QUADRATIC, torch.zeros(4, 4, dtype=torch.float64)).view(16, 16)


def random(*shape):
    return torch.rand(shape, dtype=torch.float64)


def after(passes, objective, start, method, **options):
    found = ctorch.minimize(objective, start.view(4, 4), method, max_iter=passes, **options)
    return found.x.flatten()


def emission(background):
    counts = torch.poisson(MATRIX @ random(16) + background)
    return counts, objectives.Poisson(ctorch.EmissionModel(A, 1.0, background), counts.view(-1, 5))


def test_one_step_late_weighs_the_penalty_against_the_likelihood():
    (counts, likelihood), x = emission(2.0), random(16) + 0.5
    gain = MATRIX.T @ (counts / (MATRIX @ x + 2)) / (MATRIX.sum(0) + 5 / 3 * PENALTY @ x)
    assert_close(after(1, 3 * likelihood + 5 * QUADRATIC, x, methods.OneStepLate()), x * gain)


@pytest.mark.parametrize("background", [2.0, 2000.0])
def test_sps_takes_the_least_curvature_that_keeps_each_parabola_above(background):
    (counts, likelihood), x = emission(background), random(16) + 0.5

    def loss(paths):
        return paths + background - counts * (paths + background).log()

    # That parabola touches the loss at the present paths, and meets it again at zero.
    paths = MATRIX @ x
    slope = 1 - counts / (paths + background)
    curvature = 2 * (loss(0 * paths) - loss(paths) + slope * paths) / paths**2
    bound = 3 * MATRIX.T @ (curvature * MATRIX.sum(1)) + 2 * 5 * PENALTY.diag()
    expected = (x - (3 * MATRIX.T @ slope + 5 * PENALTY @ x) / bound).clamp(min=0)
    found = after(1, 3 * likelihood + 5 * QUADRATIC, x, methods.SPS())
    assert_close(found - x, expected - x, rtol=1e-4, atol=0)


def test_saga_follows_its_formula():
    data, start = MATRIX @ random(16), random(16) + 0.5
    subsets = [RAYS[views].flatten() for views in view_subsets(36, 4)]

    def gradient(rays, x):
        return 3 * MATRIX[rays].T @ (MATRIX[rays] @ x - data[rays])

    x, offset = start, start.mean()
    kept, row_sums = [gradient(rays, x) for rays in subsets], 3 * MATRIX.T @ MATRIX @ (x + offset)
    for iteration in range(2):
        stiffness = row_sums / (0.8 * (x.abs() + offset)) + 1.2 * 500 * PENALTY.diag()
        for i in torch.randperm(4, generator=torch.Generator().manual_seed(iteration)):
            new = gradient(subsets[i], x)
            x = x - (sum(kept) + 4 * (new - kept[i]) / 2 + 500 * PENALTY @ x) / stiffness
            kept[i] = new
    objective = 3 * objectives.LeastSquares(A, data.view(-1, 5)) + 500 * QUADRATIC
    assert_close(after(2, objective, start, methods.SAGA(subsets=4, length=0.8)), x)


def test_svrg_follows_its_formula():
    data, start, weights = MATRIX @ random(16), random(16) + 0.5, random(len(MATRIX)) + 0.5
    bound = 3 * MATRIX.T @ (weights * MATRIX.sum(1))
    bound = bound.maximum(2 * 500 * PENALTY.diag()) / 1.3
    x = y = start
    for _ in range(2):
        anchor, full = x, 3 * MATRIX.T @ (weights * (MATRIX @ x - data))
        for views in view_subsets(36, 3):
            rows, weight = MATRIX[RAYS[views].flatten()], 3 * weights[RAYS[views].flatten()]
            slope = full + 3 * rows.T @ (weight * (rows @ (y - anchor))) + 500 * PENALTY @ y
            x, previous = y - slope / bound, x
            y = x + 0.9 * (x - previous)
    term = objectives.LeastSquares(A, data.view(-1, 5), weights=weights.view(-1, 5))
    assert_close(after(2, 3 * term + 500 * QUADRATIC, start, methods.SVRG(subsets=3)), x)


def test_a_voxels_bound_adds_the_penalty_to_the_diagonal_of_its_block():
    blocks, penalty = random(1, 2, 2, 5), random(1, 2, 5)
    expected = blocks + torch.eye(2)[..., None] * penalty[:, None]
    assert_close(stiffness_of(blocks, penalty), expected)


@pytest.mark.parametrize("largest", [0.5, 1.4, 1.6, 9.0])
def test_one_materials_bound_is_at_most_half_as_large_again_as_it_must_be(largest):
    row_sums = torch.linspace(0, largest, 5).view(1, 1, 1, 5)
    ratio = stiffness_of(row_sums.clone(), torch.tensor(1.0)) / row_sums.clamp(min=1)
    assert ((ratio >= 1) & (ratio <= 1.5)).all()


def test_an_alternation_solves_its_least_squares_on_the_unmasked_rays():
    data, mask = MATRIX @ random(16), torch.rand(len(MATRIX)) > 0.5
    steps = ctorch.operators.FiniteDifferences(GRID.spacing)(torch.eye(16).double().view(16, 4, 4))
    D, rows = steps.flatten(1).T, MATRIX[mask]
    # Below their smoothings both terms are quadratic, so one alternation reaches the minimum.
    expected = torch.linalg.solve(
        rows.T @ rows / 1e4 + 30 * D.T @ D / 50, rows.T @ data[mask] / 1e4
    )
    found = methods.alternating_minimization(
        A, data.view(-1, 5), 0 * random(4, 4), mask=mask.view(-1, 5),
        strength=30, data_smoothing=1e4, tv_smoothing=50, inner_iter=50, max_iter=1,
    )  # fmt: skip
    assert_close(found.x.flatten(), expected, rtol=0, atol=0.01)


def test_sart_goes_on_from_its_start():
    data, start = random(*SCAN.shape), random(16)
    change = MATRIX.T @ ((data.flatten() - MATRIX @ start) / MATRIX.sum(1)) / MATRIX.sum(0)
    found = sart(A, data, blocks=1, sweeps=1, relaxation=0.7, x0=start.view(4, 4))
    assert_close(found.flatten(), start + 0.7 * change)


def test_the_balanced_emission_preconditioner_divides_the_row_sums_by_a_chord():
    grid = ctorch.Grid((12, 12), 3.0)
    model, penalty = ctorch.EmissionModel(ctorch.Projector(grid, SCAN), 1.0, 2.0), 5.0
    x = random(12, 12) + 0.5
    likelihood = 3 * objectives.Poisson(model, torch.poisson(model(x)))
    row_sums = torch.autograd.functional.hvp(likelihood, x, torch.ones_like(x))[1]
    objective = likelihood + penalty * objectives.Quadratic(grid)
    diagonal = hessian(objectives.Quadratic(grid), x).view(144, 144).diag().view(12, 12)
    found = methods.emission_preconditioner(objective, x)
    assert_close(1 / found.scale, row_sums / (12 / 4) + penalty * diagonal)


def test_a_coarse_problem_has_the_slope_of_the_fine_one_along_smooth_changes():
    grid = ctorch.Grid((64, 64))
    scan = geometry.parallel_beam(angles_deg=range(1, 180, 20), detector_shape=(96,), pixel_size=1)
    fine = ctorch.Projector(grid, scan)
    y, x = torch.meshgrid(*grid.axes(), indexing="ij")
    image, bump = (torch.exp(-((x - 3) ** 2 + y**2) / width**2).double() for width in (20, 12))
    misfit = 0.01 * objectives.LeastSquares(fine, fine(image / 2))
    variation = objectives.TotalVariation(grid, smoothing=0.01)
    # Each of the two terms dominates in turn.
    for objective in (misfit + 1e-3 * variation, misfit + 1e4 * variation):
        coarse = coarse_problem(terms_of(objective, emission=False), None, image, fine(image))
        change = bump.view(32, 2, 32, 2).mean((1, 3))
        slope = (jacobian(coarse.objective, coarse.start) * change).sum()
        assert_close(slope, (jacobian(objective, image) * bump).sum(), rtol=0.03, atol=0)
    corrected = coarse.corrected(image, coarse.start + change, grid)
    assert_close(corrected, image + bump, rtol=0, atol=0.02)
