import copy
import math
import pickle

import pytest
import torch
from scipy import stats

import ctorch
from ctorch import geometry
from ctorch.objectives import LeastAbsolute, LeastSquares, Poisson, SumToOne
from ctorch.objectives import data as data_module

GRID = ctorch.Grid((5, 6), spacing=(2.0, 1.5))
SCAN = geometry.parallel_beam(angles_deg=[0, 25, 70, 130], detector_shape=(7,), pixel_size=1.7)


def random(*shape):
    return torch.rand(shape, dtype=torch.float64)


class Matrix:
    def __init__(self, matrix):
        self.matrix = matrix

    def __call__(self, x):
        return self.matrix @ x

    def adjoint(self, y):
        return self.matrix.T @ y


def polyenergetic(materials=2, **options):
    A = ctorch.Projector(GRID, SCAN)
    return ctorch.PolyenergeticModel(A, 0.1 * random(4, materials), 50 * random(4, 3), **options)


def problem(kind):
    A = ctorch.Projector(GRID, SCAN)
    model, shape = {
        "matrix": lambda: (Matrix(random(9, 4)), (4,)),
        "function": lambda: (torch.exp, (4,)),
        "projector": lambda: (A, (2, 5, 6)),
        "emission": lambda: (ctorch.EmissionModel(A, random(4, 7), 0.3), (5, 6)),
        "spectral": lambda: (polyenergetic(background=2.0, factors=1 + random(7)[None]), (2, 5, 6)),
        "batch": lambda: (polyenergetic(), (2, 2, 5, 6)),
        "sum_to_one": lambda: (SumToOne(polyenergetic(3), support=random(5, 6)), (2, 5, 6)),
    }[kind]()
    return model, random(*shape), torch.poisson(model(random(*shape)))


TERMS = {
    "squares": (LeastSquares, lambda m, y: (m - y) ** 2 / 2),
    "absolute": (
        lambda *given, **options: LeastAbsolute(*given, smoothing=0.3, **options),
        lambda m, y: ((m - y) ** 2 + 0.09).sqrt() - 0.3,
    ),
    "poisson": (Poisson, lambda m, y: m - y + torch.xlogy(y, y) - y * m.clamp_min(1e-300).log()),
}
KINDS = ["matrix", "function", "projector", "emission", "spectral", "batch", "sum_to_one"]


def value_and_gradient(function, x):
    x = x.clone().requires_grad_()
    value = function(x)
    return value.item(), torch.autograd.grad(value, x)[0]


def assert_matches(term, formula, x):
    """Autograd and every fast route agree with the formula."""
    value, gradient = value_and_gradient(formula, x)
    torch.testing.assert_close(value_and_gradient(term, x), (value, gradient))
    direction = 0.1 * torch.rand_like(x)
    ahead, ahead_gradient = value_and_gradient(formula, x + 0.7 * direction)
    with torch.no_grad():
        parts = term.linear_parts(x)
        assert term.value_at(x, parts) == pytest.approx(value)
        torch.testing.assert_close(term.gradient_at(x, parts), (value, gradient))
        line = term.along(x, parts, direction, term.linear_parts(direction), 0.7)
    assert line == pytest.approx((ahead, (ahead_gradient * direction).sum().item()))


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_route_gives_the_formula_and_ignores_masked_pixels(kind, name):
    model, x, data = problem(kind)
    build, loss = TERMS[name]
    weights, mask = random(data.shape[-1]), torch.rand(data.shape) > 0.2
    spoilt = torch.where(mask, data, torch.where(data % 2 == 0, math.nan, math.inf))
    term = build(model, spoilt, weights=weights, mask=mask)
    assert_matches(term, lambda x: (weights * loss(model(x), data))[mask].sum(), x)
    assert term.count() == mask.sum()


def test_chunks_cover_every_ray_once(monkeypatch):
    monkeypatch.setattr(data_module, "_CPU_CHUNK", 1)
    scan = geometry.parallel_beam(angles_deg=range(50), detector_shape=(47,), pixel_size=0.2)
    A = ctorch.Projector(GRID, scan)
    full = ctorch.PolyenergeticModel(A, 0.1 * random(4, 2), random(4, 2), random(50, 1))
    model, weights = SumToOne(full), random(2, 1, 1)
    data = model(random(1, 5, 6))
    term = LeastSquares(model, data, weights=weights, log=True)
    assert_matches(
        term, lambda x: (weights * (model(x) / data).log() ** 2).sum() / 2, random(1, 5, 6)
    )


def test_one_voxel_and_one_ray():
    A = ctorch.Projector(ctorch.Grid((1, 1), 2.0), geometry.rays([[-5.0, 0.0]], [[5.0, 0.0]]))
    value, gradient = value_and_gradient(LeastSquares(A, [1.0]), torch.tensor([[3.0]]))
    assert (value, gradient.item()) == pytest.approx((12.5, 10))


def test_poisson_is_the_likelihood_ratio():
    model, x, data = problem("spectral")
    ratio = stats.poisson.logpmf(data, data) - stats.poisson.logpmf(data, model(x))
    assert Poisson(model, data)(x).item() == pytest.approx(ratio.sum())


@pytest.mark.parametrize("expected", [-1e-3, 0.0, 2.9e-6, 3.1e-6, 1.0])
def test_poisson_is_consistent_on_both_sides_of_its_floor(expected):
    term = Poisson(Matrix(torch.eye(2, dtype=torch.float64)), [3.0, 0.0])
    x = torch.full((2,), expected, dtype=torch.float64)
    _, gradient = term.gradient_at(x, [x])
    difference = (term(x + 1e-10) - term(x - 1e-10)) / 2e-10
    assert gradient.sum().item() == pytest.approx(difference.item(), rel=1e-4)


def test_autograd_gives_the_poisson_gradient_in_single_precision():
    data = torch.poisson(torch.full((100,), 1e4))
    expected = 1e4 * (0.9 + torch.rand(100) / 5)
    gradient = value_and_gradient(Poisson(torch.clone, data), expected)[1]
    torch.testing.assert_close(gradient, 1 - data / expected, rtol=0, atol=1e-6)


def test_poisson_keeps_its_gradient_behind_thick_metal():
    A = ctorch.Projector(ctorch.Grid((1, 1), 2.0), geometry.rays([[-5.0, 0.0]], [[5.0, 0.0]]))
    term = Poisson(ctorch.PolyenergeticModel(A, [[100.0]], [[1e5]]), [[3.0]])
    x = torch.ones(1, 1, 1)
    assert value_and_gradient(term, x)[1].item() == pytest.approx(600)
    assert term.gradient_at(x, term.linear_parts(x))[1].item() == pytest.approx(600)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("kind", ["emission", "sum_to_one"])
def test_second_derivatives(kind, name):
    model, x, data = problem(kind)
    term = TERMS[name][0](model, data)
    assert torch.autograd.gradgradcheck(term, x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("build", [LeastSquares, Poisson])
def test_curvature_is_the_hessian_at_a_perfect_fit(build):
    model, x, _ = problem("spectral")
    term = build(model, model(x), weights=random(3, 1, 1), mask=torch.rand(3, 4, 7) > 0.3)
    A, v = model.projector, random(2, 5, 6)
    product = A.adjoint((term.curvature(A(x)) * A(v)).sum(1))
    torch.testing.assert_close(product, torch.autograd.functional.hvp(term, x, v)[1])


def test_sum_to_one_is_the_full_model():
    full, support = polyenergetic(3), random(5, 6)
    model, x = SumToOne(full, support=support), random(2, 5, 6)
    weights = model.expand(x)
    torch.testing.assert_close(weights.sum(0), support)
    torch.testing.assert_close(model.reduce(weights), x)
    torch.testing.assert_close(model(x), full(weights))
    torch.testing.assert_close(model[1:3](x), full(weights)[:, 1:3])
    whole = SumToOne(full)
    torch.testing.assert_close(whole(x), full(whole.expand(x)), rtol=1e-12, atol=0)


def test_terms_pickle_copy_and_change_precision():
    model, x, data = problem("sum_to_one")
    term = 2 * Poisson(model, data, mask=data > 20)
    assert pickle.loads(pickle.dumps(term))(x) == term(x)
    assert copy.deepcopy(term).float()(x.float()).item() == pytest.approx(term(x).item(), rel=1e-4)


def test_bad_input_is_named():
    model, x, data = problem("spectral")
    spoilt = data.clone()
    spoilt[1, 2, 3] = math.nan
    with pytest.raises(ValueError, match=r"data must be finite, got nan at \(1, 2, 3\)"):
        Poisson(model, spoilt)
    with pytest.raises(ValueError, match=r"\(\.\.\., 3, 4, 7\).*got \(4, 7\)"):
        Poisson(model, data[0])
    with pytest.raises(ValueError, match="Poisson counts"):
        Poisson(model, -data)
    with pytest.raises(ValueError, match="logarithm"):
        LeastSquares(model, 0 * data, log=True)
    with pytest.raises(ValueError, match="mask must broadcast"):
        Poisson(model, data, mask=torch.ones(5, dtype=torch.bool))
    with pytest.raises(ValueError, match="only true and false"):
        Poisson(model, data, mask=0.5)
    with pytest.raises(ValueError, match="weights must be zero or positive"):
        Poisson(model, data, weights=-1.0)
    with pytest.raises(ValueError, match="the data's shape"):
        Poisson(model, data)(x[None])
