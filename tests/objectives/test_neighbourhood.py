import itertools
import math

import pytest
import torch

from ctorch import Grid
from ctorch.objectives import LogCosh, Quadratic

GRID = Grid((2, 3, 3), (3.0, 1.5, 2.0))
CASES = [
    (Quadratic, {}, lambda t: t * t),
    (LogCosh, {"rho": 1.8}, lambda t: math.log(math.cosh(1.8 * t)) / 1.8**2),
]


@pytest.mark.parametrize("diagonals", [False, True])
@pytest.mark.parametrize(("kind", "options", "potential"), CASES)
def test_matches_the_double_sum_and_autograd(kind, options, potential, diagonals):
    penalty = kind(GRID, diagonals=diagonals, weights=[1.0, 0.5], **options)
    x = torch.randn(2, *GRID.shape, dtype=torch.float64)
    expected = 0.0
    for j, k in itertools.permutations(itertools.product(*map(range, GRID.shape)), 2):
        steps = [abs(a - b) for a, b in zip(j, k, strict=True)]
        if (max(steps) if diagonals else sum(steps)) == 1:
            omega = 2.0 / math.hypot(*(n * s for n, s in zip(steps, GRID.spacing, strict=True)))
            expected += omega * (potential(x[0][j] - x[0][k]) + potential(x[1][j] - x[1][k]) / 2)
    value, gradient = penalty.gradient_at(x, [])
    assert value == pytest.approx(expected / 2)
    torch.testing.assert_close(gradient, torch.autograd.functional.jacobian(penalty, x))
    hessian = torch.autograd.functional.hessian(penalty, x).view(36, 36)
    torch.testing.assert_close(penalty.hessian_diagonal(x).flatten(), hessian.diagonal())


@pytest.mark.parametrize(
    ("jump", "value", "slope"),
    [(1e-6, 5e-13, 1e-6), (1e3, 500 - math.log(2) / 4, 0.5), (1e30, 5e29, 0.5)],
)
def test_log_cosh_neither_overflows_nor_loses_small_differences(jump, value, slope):
    x = torch.tensor([[0.0, jump]], requires_grad=True)
    found = LogCosh(Grid((1, 2)), rho=2.0)(x)
    assert found.item() == pytest.approx(value, rel=1e-5, abs=0)
    assert torch.autograd.grad(found, x)[0][0, 1].item() == pytest.approx(slope, rel=1e-5)
