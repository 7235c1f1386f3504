"""Hessian models, Kronecker preconditioners, the second step, and spectral `reconstruct`."""

import pytest
import torch

import ctorch
from ctorch import geometry, methods, objectives, optim
from ctorch.optim.problem import Point, Problem

ENERGIES = torch.tensor([25.0, 32, 40, 55, 80], dtype=torch.float64)
# Two materials that fall smoothly with energy, and two with absorption edges.
TABLE = torch.stack(
    [
        0.015 + 400 / ENERGIES**3,
        0.02 + 5000 / ENERGIES**3,
        torch.where(ENERGIES > 33, 12000, 2000) / ENERGIES**3,
        torch.where(ENERGIES > 50, 25000, 4000) / ENERGIES**3,
    ],
    dim=1,
)
RESPONSE = 1e5 * (torch.eye(5) + 0.1 * torch.ones(5, 5).tril(-1)).double()


def problem(shape=(3, 3), materials=2, views=5, **options):
    beam = geometry.fan_beam if len(shape) == 2 else geometry.cone_beam
    scan = beam(
        angles_deg=torch.arange(views) * (360 / views), pixel_size=3.0,
        detector_shape=[2 * n for n in shape[:-2] + shape[-1:]],
        source_to_axis=60.0, source_to_detector=120.0,
    )  # fmt: skip
    A = ctorch.Projector(ctorch.Grid(shape, 2.0), scan)
    model = ctorch.PolyenergeticModel(A, TABLE[:, :materials], RESPONSE, **options)
    truth = torch.rand(model.volume_shape, dtype=torch.float64)
    return model, truth, torch.poisson(model(truth))


def dense(product, like):
    units = torch.eye(like.numel(), dtype=like.dtype).reshape(-1, *like.shape)
    return torch.stack([product(unit).flatten() for unit in units])


def hessian(kind, objective, x):
    return dense(kind(Problem(objective), Point(x)), x)


def exact(objective, x):
    return dense(Problem(objective).hessian(x), x)


def test_gauss_newton_hessian_is_that_of_a_perfect_fit():
    model, truth, _ = problem()
    objective = 2 * objectives.LeastSquares(model, model(truth)) + 1e7 * objectives.Tikhonov(
        model.projector.grid, order=1, weights=(1, 3)
    )
    found = hessian(methods.gauss_newton_hessian, objective, truth)
    torch.testing.assert_close(found, exact(objective, truth))


def test_lagged_diffusivity_gives_the_gradient_of_total_variation():
    x = torch.rand(2, 3, 4, dtype=torch.float64, requires_grad=True)
    tv = objectives.TotalVariation(ctorch.Grid((3, 4), (1, 2)), smoothing=(0.1, 1), weights=(2, 3))
    product = methods.gauss_newton_hessian(Problem(tv), Point(x.detach()))
    torch.testing.assert_close(product(x.detach()), torch.autograd.grad(tv(x), x)[0])


def test_modified_hessian_is_the_true_one_less_its_negative_terms():
    model, truth, counts = problem(background=500.0)
    poisson = objectives.Poisson(model, counts, weights=0.5, mask=torch.rand(counts.shape) < 0.8)
    too_bright, too_dark = truth - 0.5, truth + 2
    found = hessian(methods.modified_hessian, poisson, too_bright)
    torch.testing.assert_close(found, exact(poisson, too_bright))
    found = hessian(methods.modified_hessian, poisson, too_dark)
    for matrix in (found, found - exact(poisson, too_dark)):
        assert torch.linalg.eigvalsh(matrix)[0] > 0


def test_kronecker_preconditioners_follow_the_singular_vectors(monkeypatch):
    monkeypatch.setattr("ctorch.methods.spectral.linearized._RAYS_AT_ONCE", 7)
    model, truth, counts = problem()
    C, S = model.attenuation, model.response
    d = torch.linalg.svd(torch.exp(-C @ model.projector(truth).flatten(1)))[0][:, 0].diag()
    torch.testing.assert_close(
        methods.kronecker_metric(model, truth).hessian, C.T @ d @ S @ S.T @ d @ C
    )
    v = torch.linalg.svd(counts.flatten(1))[0][:, 0].abs()
    d = torch.linalg.solve(S.T, v).diag()
    torch.testing.assert_close(
        methods.rank_one_metric(counts, C, S).hessian, C.T @ d @ S @ (1 / v).diag() @ S.T @ d @ C
    )


def test_second_step_is_the_linearised_objective_less_a_constant():
    model, truth, counts = problem()
    A, C, S, y = model.projector, model.attenuation, model.response, counts.flatten(1)
    unmixed = torch.linalg.solve(S.T, y)

    def linearised(x):
        residual = C @ A(x).flatten(1) + unmixed.log()
        return ((S.T @ (unmixed * residual)) ** 2 / y).sum() / 2

    linear, data = methods.second_step(A, methods.decompose_linearized(counts, C, S))
    ours = objectives.LeastSquares(linear, data)
    torch.testing.assert_close(
        ours(truth) - ours(0 * truth), linearised(truth) - linearised(0 * truth)
    )
    assert ours.value_at(truth, ours.linear_parts(truth)) == pytest.approx(ours(truth).item())
    torch.testing.assert_close(linear[1::2](truth), linear(truth)[:, 1::2])


def test_coupled_method_minimises_over_all_three_unknowns():
    model, truth, counts = problem((2, 2), views=3)
    A, rays = model.projector, methods.decompose(counts, model.attenuation, model.response)

    def size(v):
        return torch.einsum("ivc,ijvc,jvc->", v, rays.information, v) / 2

    def joint(unknowns):
        w, z, x = unknowns[:8].view_as(truth), unknowns[8:16].view_as(truth), unknowns[16:]
        x = x.view_as(rays.paths)
        return size(x - rays.paths) + size(A(z) - x) + 50 * (z - w).square().sum() + 40 * w.sum()

    start = torch.zeros(16 + rays.paths.numel(), dtype=torch.float64)
    low = torch.cat([start[:8], start[8:] - torch.inf])
    best = ctorch.minimize(
        joint, start, optim.ProjectedNewton(cg_tol=1e-8, max_cg=200), bounds=(low, None)
    )
    found = methods.coupled_method(A, rays, strength=40, coupling=100, max_iter=500)
    torch.testing.assert_close(found.x.flatten(), best.x[:8], atol=1e-4, rtol=0)


@pytest.mark.parametrize("route", ["reconstruct", "gauss-newton", "interior point", "two-step"])
def test_four_materials_in_3d(route):
    model, truth, _ = problem((2, 3, 3), materials=4, views=12)
    truth /= truth.sum(dim=0)
    counts, start = model(truth), torch.rand_like(truth)
    if route == "reconstruct":
        found = ctorch.reconstruct(model, counts, noise_level=1e-6, max_iter=80)
    elif route == "gauss-newton":
        method = optim.ProjectedNewton(
            hessian=methods.gauss_newton_hessian,
            preconditioner=lambda x: methods.kronecker_metric(model, x),
        )
        misfit = objectives.LeastSquares(model, counts)
        found = ctorch.minimize(misfit, start, method, bounds=(0, None), max_iter=12)
    elif route == "interior point":
        found = ctorch.minimize(
            objectives.Poisson(model, counts), start,
            optim.InteriorPoint(hessian=methods.modified_hessian),
            constraint=objectives.Simplex(model.projector.grid), max_iter=25,
        )  # fmt: skip
    else:
        rays = methods.decompose(counts, model.attenuation, model.response)
        linear, data = methods.second_step(model.projector, rays)
        found = ctorch.reconstruct(linear, data, noise="gaussian", noise_level=1e-3, max_iter=80)
    assert found.x.min() >= 0
    assert (found.x - truth).abs().max() < 0.01


def test_reconstruct_starts_from_the_rays_despite_dead_pixels_and_a_background():
    model, truth, _ = problem((8, 8), views=24, background=[900, 0, 0, 0, 50], factors=0.5)
    truth = torch.zeros_like(truth)
    truth[0, 1:7, 1:7], truth[1, 1:7, 1:7] = 1.0, 0.3
    counts, mask = model(truth), torch.ones(model.data_shape, dtype=torch.bool)
    counts[2, 5, 7], mask[2, 5, 7] = torch.nan, False
    start = ctorch.reconstruct(model, counts, mask=mask, noise_level=1, max_iter=0).x
    assert start[:, 3:5, 3:5].mean(dim=(1, 2)).tolist() == pytest.approx([1.0, 0.3], rel=0.1)


def test_reconstruct_says_what_the_data_cannot_tell():
    model, _, counts = problem()
    A = model.projector
    twins = ctorch.PolyenergeticModel(A, TABLE[:, [0, 1, 1]], RESPONSE)
    with pytest.raises(ValueError, match=r"cannot tell materials \[1, 2\] apart"):
        ctorch.reconstruct(twins, counts)
    one_bin = ctorch.PolyenergeticModel(A, TABLE[:, :2], RESPONSE.sum(dim=1))
    with pytest.warns(UserWarning, match=r"hardly tell materials \[0, 1\] apart with 1 bin"):
        ctorch.reconstruct(one_bin, counts.sum(dim=0, keepdim=True), max_iter=1)
    counts[3] = 0
    with pytest.warns(UserWarning, match=r"bin\(s\) \[3\] counted no photons"):
        ctorch.reconstruct(model, counts, max_iter=1)
