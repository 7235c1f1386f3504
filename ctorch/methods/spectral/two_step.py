"""Reconstruction from a decomposition of the rays: Hu 2019, chapter 6."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ctorch._checks import require_positive
from ctorch.methods.spectral.decomposition import Decomposition, loaded
from ctorch.objectives import LeastSquares, Objective
from ctorch.operators import Projector
from ctorch.optim import Result, minimize
from ctorch.physics.model import ALL_RAYS, ForwardModel


class _Whitened(ForwardModel):
    """`R · A W` in each ray, for `RᵀR` the information on its paths: data with unit noise."""

    per_view = ("roots",)

    roots: Tensor

    def __init__(self, A: Projector, roots: Tensor) -> None:
        super().__init__(A)
        self.register_buffer("roots", roots)

    @property
    def volume_shape(self) -> tuple[int, ...]:
        return (len(self.roots), *self.projector.grid.shape)

    @property
    def data_shape(self) -> tuple[int, ...]:
        return tuple(self.roots.shape[1:])

    def expected(self, paths: Tensor) -> Tensor:
        axis = 1 - self.roots.ndim
        return (self.roots.to(paths) * paths.unsqueeze(axis - 1)).sum(axis)

    def expected_and_slope(self, paths: Tensor, rays: slice = ALL_RAYS) -> tuple[Tensor, Tensor]:
        roots = self.roots.flatten(2)[..., rays].to(paths)
        return (roots * paths.unsqueeze(-3)).sum(-2), roots.expand(*paths.shape[:-2], -1, -1, -1)


def second_step(A: Projector, decomposition: Decomposition) -> tuple[ForwardModel, Tensor]:
    """A linear model and its data, whose noise is Gaussian with unit variance.

    `LeastSquares(model, data)` is `½ Σ_rays (AW - X)ᵀ F (AW - X)`, for the decomposition's paths
    `X` and information `F`: (6.35). It never passes over the energies. With the paths of
    `decompose_linearized` it is also the objective of chapter 5, (5.18), less a constant.

    Args:
        A: the projector of the decomposition's rays.
        decomposition: from `decompose` or `decompose_linearized`.

    Returns:
        A model of weights `(materials, *grid.shape)`, and data `(materials, *geometry.shape)` in
        standard deviations.
    """
    paths = decomposition.paths
    if paths.shape[1:] != A.geometry.shape:
        raise ValueError(
            f"the decomposition must have the projector's rays, {A.geometry.shape}, "
            f"got {tuple(paths.shape[1:])}"
        )
    lower = torch.linalg.cholesky(loaded(decomposition.information.movedim((0, 1), (-2, -1))))
    model = _Whitened(A, lower.movedim((-1, -2), (0, 1)).to(paths.dtype).contiguous())
    return model, model.expected(paths)


class _Envelope(Objective):
    """`min over w ≥ 0 of ½ coupling ‖z - w‖² + strength ‖w‖₁`."""

    def __init__(self, strength: float, coupling: float) -> None:
        super().__init__()
        self.strength, self.coupling = strength, coupling

    def weights(self, z: Tensor) -> Tensor:
        return (z.detach() - self.strength / self.coupling).relu()

    def forward(self, z: Tensor) -> Tensor:
        w = self.weights(z)
        return (self.coupling / 2 * (z - w).square() + self.strength * w).sum(dtype=torch.float64)


def coupled_method(
    A: Projector,
    decomposition: Decomposition,
    *,
    strength: float,
    coupling: float = 1.0,
    **options: Any,
) -> Result:
    """The weights `w ≥ 0` of (6.42), in which the paths `x` are unknowns beside the image `z`:

    `½ ‖x - X‖²_F + ½ ‖Az - x‖²_F + ½ coupling ‖z - w‖² + strength ‖w‖₁`.

    For a given `z` the best `x` is `(X + Az) / 2` and the best `w` is `max(z - strength / coupling,
    0)`. What is left is smooth in `z`, and is minimised from zero.

    Args:
        A, decomposition: as for `second_step`.
        strength: the weight of the 1-norm.
        coupling: how closely `w` is tied to `z`.
        **options: for `minimize`. The state that a callback gets holds `z`.

    Returns:
        The result of `minimize`, whose `x` is `w`, `(materials, *grid.shape)`.
    """
    require_positive("strength", strength, or_zero=True)
    require_positive("coupling", coupling)
    model, data = second_step(A, decomposition)
    envelope = _Envelope(strength, coupling)
    objective = 0.5 * LeastSquares(model, data) + envelope
    result = minimize(objective, data.new_zeros(model.volume_shape), **options)
    return replace(result, x=envelope.weights(result.x))
