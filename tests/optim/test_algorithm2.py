"""Algorithm 2 of Hu 2019, with its diagonal M₁ and its stopping rule, against dense matrices."""

import numpy as np
import pytest
import torch

import ctorch
from ctorch import geometry, methods, objectives, optim

C = np.array([[0.06, 0.4], [0.035, 0.15], [0.025, 0.06], [0.02, 0.03]])
S = 1e3 * np.array([[1.0, 0, 0], [0.5, 1, 0], [0, 2, 0.3], [0, 0, 1]])


def model_of(size, angles_deg, pixels):
    scan = geometry.parallel_beam(angles_deg=angles_deg, detector_shape=(pixels,), pixel_size=1.5)
    return ctorch.PolyenergeticModel(ctorch.Projector(ctorch.Grid((size, size), 2.0), scan), C, S)


def dense_projector(model):
    shape = model.projector.grid.shape
    units = torch.eye(np.prod(shape), dtype=torch.float64).reshape(-1, *shape)
    return model.projector(units).flatten(1).T.numpy()


def kronecker_factors(A, w):
    """`CᵀD₁SSᵀD₁C` and `AᵀD₂D₂A` of (4.20), with the singular value shared as there."""
    u, sigma, vt = np.linalg.svd(np.exp(-A @ w.reshape(2, -1).T @ C.T))
    d1, d2 = sigma[0] ** 0.5 * abs(vt[0]), sigma[0] ** 0.5 * abs(u[:, 0])
    return (C.T * d1) @ S @ S.T @ (C.T * d1).T, (A.T * d2**2) @ A


def projected_cg(H, gradient, d, P, tol):
    """The algorithm line by line, in the preconditioned unknowns."""

    def project(r):
        return r - P.T @ np.linalg.solve(P @ P.T, P @ r)

    r = H @ d + gradient
    g = project(r)
    p = -g
    for count in range(1, 100):
        alpha = r @ g / (p @ H @ p)
        d, r_next = d + alpha * p, r + alpha * H @ p
        g_next = project(r_next)
        if g_next @ r_next < tol:
            return d, count
        p, g, r = -g_next + r_next @ g_next / (r @ g) * p, g_next, r_next
    raise AssertionError("the reference did not converge")


@pytest.mark.parametrize("tol", [1e9, 10.0, 0.1])
def test_a_newton_step_is_that_of_the_dense_algorithm(tol, monkeypatch):
    from scipy.optimize import fsolve, nnls

    monkeypatch.setattr("ctorch.methods.spectral.linearized._SCALING_TOLERANCE", 1e-10)
    model, rng = model_of(3, range(5, 180, 25), 6), np.random.default_rng(0)
    A, truth = dense_projector(model), rng.random(18) * (rng.random(18) < 0.6)
    w = truth + 0.2 * rng.random(18) * (truth > 0)
    start = torch.tensor(w).view(2, 3, 3)
    counts = model(torch.tensor(truth).view(2, 3, 3))

    transmission = np.exp(-np.kron(C, A) @ w)
    to_bins = np.kron(S.T, np.eye(len(A)))
    J = (to_bins * transmission) @ np.kron(C, A)
    H, gradient = J.T @ J, J.T @ (counts.flatten().numpy() - to_bins @ transmission)
    cauchy = np.maximum(w - gradient / H.sum(axis=1).max(), 0)
    active = cauchy == 0
    assert active[:9].any() and (active[:9] != active[9:]).any()

    materials, voxels = kronecker_factors(A, w)
    m = fsolve(lambda m: m * (voxels @ m) - 1, voxels.sum(axis=1) ** -0.5)
    G = np.linalg.cholesky(materials).T
    M = np.kron(np.linalg.inv(G), np.diag(m))
    d, count = projected_cg(
        M.T @ H @ M, M.T @ gradient, np.linalg.solve(M, cauchy - w), M[active], tol
    )
    expected = np.stack([nnls(G, G @ voxel)[0] for voxel in (w + M @ d).reshape(2, 9).T], axis=1)

    method = optim.ProjectedNewton(
        hessian=methods.gauss_newton_hessian,
        preconditioner=lambda x: methods.kronecker_metric(model, x, scale_voxels=True),
        cg_tol=0,
        cg_atol=tol,
    )
    found = ctorch.minimize(
        objectives.LeastSquares(model, counts), start, method, bounds=(0, None), max_iter=1
    )
    assert found.state.memory.cg_iterations == [count]
    np.testing.assert_allclose(found.x.view(2, 9), expected, atol=1e-7)


def test_columns_sum_to_one_and_unseen_voxels_get_the_least_scale():
    model = model_of(6, [0, 20, 90], 4)
    weights = 3 * torch.rand(2, 6, 6, dtype=torch.float64)
    materials, voxels = kronecker_factors(dense_projector(model), weights.numpy())
    metric = methods.kronecker_metric(model, weights, scale_voxels=True)
    # The two factors are fixed only up to a number that moves from one to the other.
    share = metric.hessian[0, 0].item() / materials[0, 0]
    np.testing.assert_allclose(metric.hessian, share * materials)
    m, seen = metric.scale.flatten().sqrt().numpy(), voxels.any(axis=0)
    np.testing.assert_allclose((m * (voxels @ m))[seen] / share, 1, atol=1e-3)
    assert not seen.all() and (m[~seen] == m[seen].min()).all()
    assert methods.kronecker_metric(model, weights).scale is None


def test_a_grid_that_no_ray_meets_cannot_be_scaled():
    scan = geometry.parallel_beam(angles_deg=[0], detector_shape=(2,), pixel_size=50.0)
    model = ctorch.PolyenergeticModel(ctorch.Projector(ctorch.Grid((2, 2)), scan), C, S)
    with pytest.raises(ValueError, match="needs a ray that crosses the grid"):
        methods.kronecker_metric(model, torch.ones(2, 2, 2), scale_voxels=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"cg_tol": 0}, "cg_tol must be positive"), ({"cg_atol": -1}, "cg_atol must be zero or")],
)
def test_the_inner_solve_needs_a_tolerance(options, message):
    with pytest.raises(ValueError, match=message):
        optim.ProjectedNewton(**options)
