"""Per-ray decomposition, by likelihood and in the linearised form."""

import numpy as np
import pytest
import torch

from ctorch.methods.spectral.decomposition import decompose
from ctorch.methods.spectral.linearized import decompose_linearized

ENERGIES = torch.linspace(25, 90, 12, dtype=torch.float64)
C = torch.stack([0.015 + 400 / ENERGIES**3, 0.03 + 7000 / ENERGIES**3], dim=1)
S = 3e3 * torch.exp(-(((ENERGIES[:, None] - torch.tensor([30, 55, 80])) / 15) ** 2))


def expected(paths, background=0.0, factors=1.0):
    return factors * (S.T @ torch.exp(-C @ paths)) + background


def test_exact_counts_give_the_paths_back_through_any_thickness():
    paths = torch.tensor([[0.0, 10, 150, 0, -2], [0, 1, 20, 60, 0.5]], dtype=torch.float64)
    factors = 1e4 * torch.rand(3, 5).double() + 1
    counts = expected(paths, torch.tensor([[3.0], [2], [1]]), factors)
    found = decompose(counts, C, S, [3, 2, 1], factors=factors)
    assert found.converged.all()
    assert ((found.paths - paths).abs() < 2e-3 * found.deviation).all()


def test_the_start_is_exact_for_one_energy_in_each_bin():
    table, paths = C[[1, 5, 10]], torch.tensor([[10.0, 150], [1, 20]], dtype=torch.float64)
    factors = torch.tensor([[0.01], [1], [30]], dtype=torch.float64)
    counts = factors * 1e9 * torch.exp(-table @ paths) + 5
    found = decompose(counts, table, 1e9 * torch.eye(3), 5, factors=factors, max_iter=1)
    torch.testing.assert_close(found.paths, paths)


def test_the_maximum_is_scipys_and_the_information_is_fishers():
    from scipy.optimize import minimize

    counts = torch.poisson(expected(torch.tensor([[40.0], [3.0]], dtype=torch.float64), 20))

    def loss(paths, y=counts):
        mean = expected(torch.as_tensor(paths)[:, None], 20)
        return (mean - y - y * (mean / y).log()).sum()

    found = decompose(counts[:, 0], C, S, 20)
    best = minimize(lambda p: loss(p).item(), [0, 0], method="Nelder-Mead", options={"xatol": 1e-6})
    np.testing.assert_allclose(found.paths, best.x, atol=0.01)
    mean = expected(found.paths[:, None], 20)
    fisher = torch.autograd.functional.hessian(lambda p: loss(p, mean), found.paths)
    torch.testing.assert_close(found.covariance, fisher.inverse())


def test_dark_rays_stay_finite_and_are_marked():
    counts = torch.tensor([[0.0, 0, 900], [0, 0, 2000], [0, 3, 3000]])
    found = decompose(counts, C, S)
    assert found.converged.tolist() == [False, False, True]
    assert found.paths.dtype == torch.float32
    assert found.paths.isfinite().all() and found.deviation.isfinite().all()
    assert decompose(counts + 1, C, S, 50).paths.isfinite().all()
    assert decompose(counts[:, :0], C, S).paths.shape == (2, 0)


def test_spray_radiograph_meets_the_cramer_rao_bound(data_dir):
    from scipy.io import loadmat

    held = loadmat(data_dir / "spray" / "thorax_hig_3_cor.mat", simplify_cells=True)["FWD"]
    found = decompose(held["S"].astype(float), held["T"], (held["D"] * held["N0"]).T)
    assert found.paths[0].numel() == 65536
    assert found.paths.isfinite().all() and found.deviation.isfinite().all()
    scores = ((found.paths - torch.as_tensor(held["A"])) / found.deviation).flatten(1)
    assert (scores.abs().median(dim=1).values / 0.6745).tolist() == pytest.approx([1] * 3, abs=0.1)


@pytest.mark.parametrize("spill", [0.0, 0.2])
def test_linearised_form_is_the_weighted_least_squares_of_the_paper(spill):
    table, response = C[[1, 5, 10]], 1e4 * (torch.eye(3) + spill * torch.rand(3, 3)).double()
    counts = torch.poisson(response.T @ torch.exp(-table @ table.new_tensor([20, 2])))
    unmixed = torch.linalg.solve(response.T, counts)
    weight = unmixed.diag() @ response @ (1 / counts).diag() @ response.T @ unmixed.diag()
    covariance = (table.T @ weight @ table).inverse()
    found = decompose_linearized(counts, table, response)
    torch.testing.assert_close(found.covariance, covariance)
    torch.testing.assert_close(found.paths, covariance @ table.T @ weight @ -unmixed.log())


def test_linearised_form_marks_a_ray_with_an_empty_bin():
    counts = torch.tensor([[50.0, 0], [60, 60], [70, 70]])
    found = decompose_linearized(counts, C[[1, 5, 10]], 100 * torch.eye(3))
    assert found.converged.tolist() == [True, False] and found.paths.isfinite().all()


def test_hopeless_problems_say_why():
    counts = torch.full((3, 2), 100.0)
    with pytest.raises(ValueError, match=r"cannot tell materials \[0, 2\] apart"):
        decompose(counts, torch.cat([C, 2 * C[:, :1]], dim=1), S)
    with pytest.raises(ValueError, match="cannot tell 2 materials apart with 1 bin"):
        decompose(counts[:1], C, S[:, :1])
    with pytest.raises(ValueError, match=r"photons, got none in bin\(s\) \[1\]"):
        decompose(counts, C, S * torch.tensor([1, 0, 1]))
    with pytest.raises(ValueError, match="singular, of rank 2 for 3 bins"):
        decompose_linearized(counts, C[:3], [[1, 1, 0], [2, 2, 0], [0, 0, 1]])
    with pytest.raises(ValueError, match="square response"):
        decompose_linearized(counts, C, S)
    with pytest.raises(ValueError, match=r"counts must have shape \(3 bins"):
        decompose(counts.T, C, S)
