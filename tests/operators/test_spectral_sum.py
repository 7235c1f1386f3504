import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from ctorch.operators import log_transmission, log_transmission_and_slope


def plain(paths, attenuation, response):
    exponents = -torch.einsum("em,bmr->ber", attenuation, paths)
    return (exponents[:, :, None] + response.log()[:, :, None]).logsumexp(dim=1)


def problem(rays=5, energies=4, bins=2, materials=3, batch=2):
    shapes = (batch, materials, rays), (energies, materials), (energies, bins)
    return [torch.rand(shape, dtype=torch.float64).add(0.1).requires_grad_() for shape in shapes]


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 2e-5)])
@pytest.mark.parametrize("thickness", [1, 30, 3000, -3000])
def test_value_and_slope_at_any_thickness(backend, dtype, tolerance, thickness):
    paths, attenuation, response = (t.detach().to(dtype) for t in problem(203, 37, 3))
    paths[..., 100:] *= thickness
    response[:20, 0] = response[10:, 1] = 0
    response *= 1e6
    exact = paths.double().requires_grad_()
    expected = plain(exact, attenuation.double(), response.double())
    log, slope = log_transmission_and_slope(paths, attenuation, response)
    assert_close(log.double(), expected, rtol=tolerance, atol=tolerance)
    for b in range(3):
        (gradient,) = torch.autograd.grad(expected[:, b].sum(), exact, retain_graph=True)
        # The exponents' own rounding grows with the thickness.
        assert_close(
            slope[:, b].double(), -gradient, rtol=tolerance * max(1, abs(thickness) / 30), atol=0
        )


def test_nan_stays_on_its_ray_and_an_empty_bin_counts_nothing(backend):
    paths, attenuation, response = (t.detach() for t in problem(batch=1))
    paths[0, 1, 2], response[:, 1] = torch.nan, 0
    log, slope = log_transmission_and_slope(paths, attenuation, response)
    assert log[0, 0].isnan().tolist() == [False, False, True, False, False]
    assert log[0, 1, 0] == -torch.inf and not slope[0, 1, :, 0].any()


def test_derivatives_in_all_three_arguments(backend):
    arguments = problem(rays=3, energies=3, materials=2)
    assert gradcheck(log_transmission, arguments, check_forward_ad=True)
    assert gradgradcheck(log_transmission, arguments, check_fwd_over_rev=True, fast_mode=True)


def test_gradients_of_a_thick_object_with_disjoint_bins(backend, set_threads):
    set_threads(2)
    paths, attenuation, response = (t.detach() for t in problem(rays=20_000))
    response[:2, 0] = response[2:, 1] = 0
    exact = [(paths * 300).requires_grad_(), attenuation.requires_grad_()]
    single = [t.detach().float().requires_grad_() for t in exact]
    expected = torch.autograd.grad(plain(*exact, response).sum(), exact)
    found = torch.autograd.grad(log_transmission(*single, response).sum(), single)
    assert_close([g.double() for g in found], list(expected), rtol=1e-3, atol=1e-3)


def test_func_transforms():
    arguments = [t.detach() for t in problem(rays=2, energies=3, materials=2, batch=1)]

    def hessian(function):
        return torch.func.hessian(lambda *a: function(*a).square().sum(), (0, 1, 2))(*arguments)

    assert_close(hessian(log_transmission), hessian(plain))
    stacked = [torch.stack([t, 2 * t]) for t in arguments]
    assert_close(torch.func.vmap(log_transmission)(*stacked), torch.func.vmap(plain)(*stacked))


def test_forward_mode_through_a_plain_backward():
    paths, attenuation, response = problem()
    tangent, results = torch.rand_like(paths), []
    for function in (log_transmission, plain):
        with torch.autograd.forward_ad.dual_level():
            dual = torch.autograd.forward_ad.make_dual(paths, tangent)
            value = function(dual, attenuation.detach(), response.detach()).sum()
            (gradient,) = torch.autograd.grad(value, dual)
            results.append(torch.autograd.forward_ad.unpack_dual(gradient).tangent)
    assert_close(*results)


def test_compiles_as_one_graph():
    arguments = problem()
    compiled = torch.compile(
        lambda *a: log_transmission(*a).sum(), fullgraph=True, backend="aot_eager"
    )
    expected = torch.autograd.grad(plain(*arguments).sum(), arguments)
    assert_close(torch.autograd.grad(compiled(*arguments), arguments), expected)


def test_mismatched_tables_are_refused():
    paths, attenuation, response = problem()
    with pytest.raises(ValueError, match=r"got \(2, 3, 5\), \(3, 4\) and \(4, 2\)"):
        log_transmission(paths, attenuation.T, response)
