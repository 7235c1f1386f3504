import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from ctorch.operators import FiniteDifferences, total_variation, total_variation_step

SHAPES = [(5, 7), (70, 33), (1, 1), (3, 40, 17), (2, 1, 16), (4, 35, 1)]


def plain(x, spacing, smoothing, weights):
    squared = 0
    for axis, step in enumerate(spacing, start=1):
        following = (torch.arange(x.shape[axis]) + 1).clamp(max=x.shape[axis] - 1)
        squared = squared + ((x.index_select(axis, following) - x) / step) ** 2
    return weights @ ((squared + smoothing**2).sqrt() - smoothing).flatten(1).sum(1)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
def test_value_slope_and_gradient_along_a_line(backend, shape, dtype, tolerance):
    spacing, weights = (
        (2.0, 0.5, 0.8)[: len(shape)],
        torch.tensor([1.5, 0, 0.3], dtype=torch.float64),
    )
    x, direction, before = torch.randn(3, 3, *shape, dtype=dtype)
    for step in (None, 0.7):
        point = (x.double() + (step or 0) * direction.double()).requires_grad_()
        expected = plain(point, spacing, 0.1, weights)
        (gradient,) = torch.autograd.grad(expected, point)
        slope = (gradient * direction).sum().item() if step else 0
        line = {"direction": direction, "step": step} if step else {}
        total = before.clone()
        for output in ({}, {"gradient": total}):
            found = total_variation_step(x, spacing, 0.1, weights, **line, **output)
            assert found == pytest.approx((expected.item(), slope), rel=tolerance, abs=tolerance)
        assert_close(total.double(), before + gradient, rtol=tolerance, atol=tolerance)


def test_a_flat_image_has_no_gradient_even_without_smoothing(backend):
    x = torch.ones(1, 4, 20, requires_grad=True)
    value = total_variation(x, (1, 1), 0.0)
    assert value == 0 and not torch.autograd.grad(value, x)[0].any()


def test_derivatives_and_transforms():
    x = torch.randn(2, 2, 3, 3, dtype=torch.float64, requires_grad=True)
    weights = torch.tensor([0.5, 2.0], dtype=torch.float64, requires_grad=True)

    def ours(x, weights):
        return total_variation(x, (1, 2, 3), 0.2, weights)

    def theirs(x, weights):
        return plain(x, (1, 2, 3), 0.2, weights)

    assert gradcheck(ours, (x, weights), check_forward_ad=True)
    assert gradcheck(ours, (x, weights.detach()))
    assert gradgradcheck(ours, (x, weights), check_fwd_over_rev=True)
    assert_close(torch.func.hessian(ours)(x, weights), torch.func.hessian(theirs)(x, weights))
    both = torch.stack([x, 2 * x]), torch.stack([weights, weights])
    assert_close(torch.func.vmap(ours)(*both), torch.func.vmap(theirs)(*both))
    compiled = torch.compile(ours, fullgraph=True, backend="aot_eager")
    assert_close(
        torch.autograd.grad(compiled(x, weights), x), torch.autograd.grad(theirs(x, weights), x)
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_differences_have_a_matched_adjoint(shape):
    D = FiniteDifferences((2.0, 0.5, 0.8)[: len(shape)])
    x = torch.randn(2, *shape, dtype=torch.float64)
    g = torch.randn_like(D(x))
    assert_close((D(x) * g).sum(), (x * D.adjoint(g)).sum())


def test_differences_of_a_ramp():
    ramp = torch.tensor([[0.0, 1, 2], [6, 7, 8]])
    expected = torch.tensor([[[3.0, 3, 3], [0, 0, 0]], [[2, 2, 0], [2, 2, 0]]])
    assert_close(FiniteDifferences((2, 0.5))(ramp), expected)
