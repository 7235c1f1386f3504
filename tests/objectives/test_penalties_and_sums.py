import pytest
import torch

import ctorch
from ctorch.objectives import L1, LeastSquares, Objective, Poisson, Tikhonov, TotalVariation
from objectives.test_data_terms import GRID, assert_matches, problem, random

WEIGHTS = torch.tensor([0.5, 3.0], dtype=torch.float64)


def squared_gradient(x):
    dy = torch.diff(x, dim=-2, append=x[..., -1:, :]) / 2.0
    dx = torch.diff(x, dim=-1, append=x[..., -1:]) / 1.5
    return dy**2 + dx**2


PENALTIES = {
    "tv": (TotalVariation, {"smoothing": 0.1}, lambda x: (squared_gradient(x) + 0.01).sqrt() - 0.1),
    "l1": (L1, {"smoothing": 0.1}, lambda x: (x**2 + 0.01).sqrt() - 0.1),
    "ridge": (Tikhonov, {"center": 0.3}, lambda x: (x - 0.3) ** 2 / 2),
    "rough": (Tikhonov, {"order": 1}, lambda x: squared_gradient(x) / 2),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_penalties_give_the_formula(name):
    build, options, density = PENALTIES[name]
    assert_matches(build(GRID, **options), lambda x: density(x).sum(), random(5, 6))
    weighted, x = 0.7 * build(GRID, weights=WEIGHTS, **options), random(3, 2, 5, 6)
    assert_matches(weighted, lambda x: 0.7 * (density(x).sum((0, 2, 3)) @ WEIGHTS), x)
    assert torch.autograd.gradgradcheck(weighted, x.requires_grad_(), fast_mode=True)


class Quartic(Objective):
    def forward(self, x):
        return x.pow(4).sum()


def test_objectives_add_and_scale_like_the_formula():
    model, x, data = problem("spectral")
    f, g, h = Poisson(model, data), TotalVariation(GRID), LeastSquares(model, data)
    total = g * 0.5 + 2 * (f + Quartic() + 0 * g) + sum([h / 4, g])
    assert_matches(total, lambda x: 1.5 * g(x) + 2 * f(x) + 2 * (x**4).sum() + h(x) / 4, x)


def test_a_tensor_strength_gets_its_gradient():
    strength, x = torch.nn.Parameter(torch.tensor(2.0)), random(5, 6)
    penalty = TotalVariation(GRID)
    total = Quartic() + strength * penalty
    total(x).backward()
    assert list(total.parameters()) == [strength]
    assert strength.grad.item() == pytest.approx(penalty(x).item())


def test_an_iteration_costs_one_forward_and_one_adjoint():
    model, x, data = problem("spectral")
    fit, penalty = Poisson(model, data), TotalVariation(GRID)
    total = fit + 3 * penalty
    result = ctorch.minimize(total, x, method="nlcg", max_iter=10)
    assert total.projections == 2 * 11
    terms = {"poisson": fit(result.x).item(), "total_variation": 3 * penalty(result.x).item()}
    assert total.latest_terms() == pytest.approx(terms)


def test_adam_finds_the_same_minimum():
    model, x, data = problem("emission")
    total = LeastSquares(model, data) + 20 * Tikhonov(GRID)
    leaf = x.clone().requires_grad_()
    adam = torch.optim.Adam([leaf], lr=0.05)
    for _ in range(150):
        adam.zero_grad()
        total(leaf).backward()
        adam.step()
    assert total.projections == 300
    torch.testing.assert_close(leaf.detach(), ctorch.minimize(total, x).x, rtol=0, atol=2e-3)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="each of the 3 material"):
        TotalVariation(GRID, weights=[1, 2])(random(3, 5, 6))
    with pytest.raises(ValueError, match=r"\(\.\.\., 5, 6\)"):
        L1(GRID)(random(6, 5))
    with pytest.raises(ValueError, match="one number"):
        WEIGHTS * L1(GRID)
    with pytest.raises(ValueError, match="finite"):
        float("nan") * L1(GRID)


@pytest.mark.parametrize("build", [TotalVariation, L1])
def test_smoothing_may_differ_by_material(build):
    first, second = build(GRID, smoothing=0.1), build(GRID, smoothing=2.0)
    both = build(GRID, smoothing=[0.1, 2.0], weights=WEIGHTS)
    assert_matches(both, lambda x: 0.5 * first(x[:, 0]) + 3 * second(x[:, 1]), random(3, 2, 5, 6))
