"""The linearised spectral problem and the preconditioners of Hu 2019, chapters 4 to 6.

They use one energy for each bin, so that `S` is square. `S⁻ᵀ` then turns the counts into
transmissions, whose logarithms are linear in the paths.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ctorch._checks import as_float_tensor, require_finite
from ctorch.methods.spectral.decomposition import (
    Decomposition,
    require_separable,
    solve_each,
    spectral_tables,
)
from ctorch.methods.spectral.preconditioner import MaterialMetric
from ctorch.operators import LinearOperator
from ctorch.physics import PolyenergeticModel, chain

_RAYS_AT_ONCE = 1 << 13
_SCALING_TOLERANCE = 1e-3
_MAX_SCALING_ROUNDS = 50


@torch.no_grad()
def decompose_linearized(counts: Any, attenuation: Any, response: Any) -> Decomposition:
    """Each ray's paths `L` in closed form, from `b = -log(S⁻ᵀy) ≈ C L`, for a square `S`.

    `L = (CᵀΣ⁻¹C)⁻¹ CᵀΣ⁻¹b`, with `Σ⁻¹ = diag(ỹ) S diag(1 / y) Sᵀ diag(ỹ)` and `ỹ = S⁻ᵀy`, and
    `CᵀΣ⁻¹C` is their information. Counts under a half are taken as a half. So is any `ỹ` that
    unmixing leaves below that, and its ray is marked as not converged.

    Args:
        counts: `(bins, *rays)`.
        attenuation: `C`, `(energies, materials)` in 1/mm.
        response: `S`, `(energies, bins)` in counts, with as many energies as bins.

    Returns:
        The paths `(materials, *rays)` in mm, with their information.
    """
    data = as_float_tensor("counts", counts)
    require_finite("counts", data)
    C, S = _square_tables(attenuation, response, data)
    y = data.reshape(len(S), -1).double().clamp(min=0.5)
    unmixed, least = torch.linalg.solve(S.T, y), 0.5 / S.sum(dim=1, keepdim=True)
    transmission = torch.maximum(unmixed, least)
    # A square root of Σ⁻¹, applied to the columns of C and to b.
    design = torch.einsum("eb,en,em->bmn", S, transmission, C) / y.sqrt()[:, None]
    target = S.T @ (-transmission * transmission.log()) / y.sqrt()
    information = torch.einsum("bin,bjn->ijn", design, design)
    paths = solve_each(information, (design * target[:, None]).sum(dim=0))
    sound = (unmixed >= least).all(dim=0).view(data.shape[1:]) & (data >= 0.5).all(dim=0)
    return Decomposition(
        paths.to(data.dtype).reshape(C.shape[1], *data.shape[1:]),
        information.reshape(*information.shape[:2], *data.shape[1:]),
        sound,
    )


def _square_tables(attenuation: Any, response: Any, counts: Tensor) -> tuple[Tensor, Tensor]:
    C, S = spectral_tables(attenuation, response, counts)
    if S.shape[0] != S.shape[1]:
        raise ValueError(
            "the linearised problem needs a square response, one energy a bin, "
            f"got shape {tuple(S.shape)}; `decompose` takes a full spectrum"
        )
    if (rank := int(torch.linalg.matrix_rank(S / S.sum(dim=0), rtol=1e-7))) < len(S):
        raise ValueError(
            f"the response S is singular, of rank {rank} for {len(S)} bins, so the counts cannot "
            "be unmixed into energies; merge the bins that repeat each other"
        )
    require_separable(C.T @ C, bins=len(S))
    return C, S


@torch.no_grad()
def rank_one_metric(counts: Any, attenuation: Any, response: Any) -> MaterialMetric:
    """The preconditioner of the linearised problem, from the best fit `Y ≈ u vᵀ` to the counts.

    `H = Cᵀ diag(S⁻ᵀv) S diag(1 / v) Sᵀ diag(S⁻ᵀv) C`: (5.26). Barber's is `MaterialMetric(CᵀC)`.

    Args:
        counts, attenuation, response: as for `decompose_linearized`, in the same shapes.

    Returns:
        The preconditioner for `H`.
    """
    data = as_float_tensor("counts", counts, dtype=torch.float64)
    require_finite("counts", data)
    C, S = _square_tables(attenuation, response, data)
    by_bin = data.reshape(len(S), -1)
    if dark := torch.nonzero((by_bin <= 0).all(dim=1)).flatten().tolist():
        raise ValueError(f"every bin of counts needs photons, got none in bin(s) {dark}")
    v = _leading_vector(by_bin @ by_bin.T)
    root = S.T @ (torch.linalg.solve(S.T, v)[:, None] * C) / v.sqrt()[:, None]
    return MaterialMetric(root.T @ root)


@torch.no_grad()
def kronecker_metric(
    model: PolyenergeticModel, weights: Tensor, *, scale_voxels: bool = False
) -> MaterialMetric:
    """The preconditioner of least squares on the counts, at the present `weights`.

    The transmissions `exp(-A W Cᵀ)` are replaced by their nearest Kronecker product `d₁ ⊗ d₂`, over
    energies and rays, and `H = Cᵀ diag(d₁) S Sᵀ diag(d₁) C`: (4.22). `d₁` has norm one, and `S`
    need not be square.

    Args:
        model: a polyenergetic model. Only its projector, `C`, `S` and `filtration` enter, so for
            one with stages or changes this is the preconditioner of the primary beam.
        weights: `(materials, *grid.shape)`.
        scale_voxels: whether to include the diagonal `M₁` of (4.21), with which each column of
            `M₁ Aᵀ diag(d₂)² A M₁` sums to one within 0.1 %. Finding it takes about ten forward and
            adjoint projections of one image. Otherwise `M₁` is the identity.

    Returns:
        The preconditioner for `H`. With `scale_voxels`, its `scale` is the diagonal of `M₁²`.
    """
    if not chain.is_transmission(model):
        raise TypeError(f"model must be a PolyenergeticModel, got {type(model).__name__}")
    model = chain.physics_of(model)
    paths = model.projector(weights).double()
    C, S = model.attenuation.to(paths), model.response.to(paths)
    by_energy = _leading_vector(reduce(torch.add, (t @ t.T for t in _transmissions(model, paths))))
    root = S.T @ (by_energy[:, None] * C)
    require_separable(root.T @ root, bins=S.shape[1])
    if not scale_voxels:
        return MaterialMetric(root.T @ root)
    by_ray = torch.cat([by_energy @ t for t in _transmissions(model, paths)]).view_as(paths[0])
    scale = _column_scaling(model.projector, by_ray.square()).square()
    return MaterialMetric(root.T @ root, scale)


def _transmissions(model: PolyenergeticModel, paths: Tensor) -> Iterator[Tensor]:
    """`exp(-C paths)`, `(energies, rays)`, for some rays at a time."""
    paths, filters = paths.flatten(1), model._filters()
    for first in range(0, paths.shape[1], _RAYS_AT_ONCE):
        rays = slice(first, first + _RAYS_AT_ONCE)
        part, table = model._with_filters(paths[:, rays], rays)
        transmission = (-table @ part).exp_()
        if filters is not None:  # They harden the beam, and leave its strength to the flat field.
            transmission /= model._log_filter_transmission(filters, rays, part).mean(dim=0).exp()
        yield transmission


def _column_scaling(A: LinearOperator, ray_weights: Tensor) -> Tensor:
    """The image `m` with `m · Bm = 1` for `B = Aᵀ diag(ray_weights) A`, by Sinkhorn's iteration.

    `B` is positive semi-definite with no negative entry, so each round about halves the error.
    A voxel that no ray meets has no column to scale, and gets the least value of the others.
    """
    m = torch.ones_like(A.adjoint(ray_weights))
    for _ in range(_MAX_SCALING_ROUNDS):
        sums = m * A.adjoint(ray_weights * A(m))
        seen = sums > 0
        if not seen.any():
            raise ValueError("scale_voxels needs a ray that crosses the grid and is not absorbed")
        sums = sums.where(seen, 1.0)
        if (sums - 1).abs().max() <= _SCALING_TOLERANCE:
            break
        m = m * sums.rsqrt()
    return m.where(seen, m[seen].min())


def _leading_vector(gram: Tensor) -> Tensor:
    """The first singular vector of a positive matrix, which is positive too."""
    return torch.linalg.eigh(gram)[1][:, -1].abs()
