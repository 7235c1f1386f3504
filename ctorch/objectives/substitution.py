"""The sum-to-one substitution, which removes one material from the unknowns."""

from typing import Any, Self

import torch
from torch import Tensor

from ctorch._checks import require_shape
from ctorch.geometry.base import Views
from ctorch.objectives.constraints import as_support
from ctorch.physics import ForwardModel, PolyenergeticModel
from ctorch.physics.model import ALL_RAYS


class SumToOne(ForwardModel):
    """A polyenergetic model of all materials but the first, which is `w₀ = support - Σ wₘ`.

    Because `A w₀ = A support - Σ A wₘ` and `A support` is projected once, two materials cost one
    projection instead of two. The unknowns are `(..., materials - 1, *grid.shape)`, and `expand`
    gives all the weights. With two materials the simplex becomes `0 ≤ w₁ ≤ support`.

    Args:
        support: each voxel's filled fraction, of the grid's shape; one by default.
    """

    support: Tensor
    thickness: Tensor

    def __init__(self, model: PolyenergeticModel, *, support: Any = None) -> None:
        if not isinstance(model, PolyenergeticModel):
            raise TypeError(f"model must be a PolyenergeticModel, got {type(model).__name__}")
        if model.volume_shape[0] < 2:
            raise ValueError("weights that sum to one need at least 2 materials, got 1")
        super().__init__(model.projector)
        self.model = model
        grid = model.projector.grid
        device = model.attenuation.device
        filled = torch.ones((), device=device) if support is None else as_support(support, grid)
        self.register_buffer("support", filled)
        self.register_buffer("thickness", self.projector(filled.expand(grid.shape)))

    @property
    def volume_shape(self) -> tuple[int, ...]:
        materials, *shape = self.model.volume_shape
        return (materials - 1, *shape)

    @property
    def data_shape(self) -> tuple[int, ...]:
        return self.model.data_shape

    def expand(self, x: Tensor) -> Tensor:
        """The weights of all materials, from the unknowns."""
        require_shape("x", x, self.volume_shape, "(materials - 1, *grid.shape)")
        return _prepend_rest(x, self.support, -len(self.volume_shape))

    def reduce(self, weights: Tensor) -> Tensor:
        """The unknowns, from the weights of all materials."""
        require_shape("weights", weights, self.model.volume_shape, "(materials, *grid.shape)")
        return weights.narrow(-len(self.volume_shape), 1, self.volume_shape[0]).contiguous()

    def forward(self, x: Tensor) -> Tensor:
        return self.expected(self._project(x))

    def log(self, x: Tensor) -> Tensor:
        """`log Y`, exact even where `Y` itself underflows."""
        return self.model.log_expected(self._all_paths(self._project(x)))

    def expected(self, paths: Tensor) -> Tensor:
        return self.model.expected(self._all_paths(paths))

    @torch.no_grad()
    def expected_and_slope(self, paths: Tensor, rays: slice = ALL_RAYS) -> tuple[Tensor, Tensor]:
        expected, slope = self.model.expected_and_slope(self._on_run(paths, rays), rays)
        return expected, slope[..., 1:, :] - slope[..., :1, :]

    @torch.no_grad()
    def log_expected_and_slope(
        self, paths: Tensor, rays: slice = ALL_RAYS
    ) -> tuple[Tensor, Tensor]:
        """As `expected_and_slope`, for `log Y` and `∂ log Y / ∂ paths`."""
        log, slope = self.model.log_expected_and_slope(self._on_run(paths, rays), rays)
        return log, slope[..., 1:, :] - slope[..., :1, :]

    def __getitem__(self, views: Views) -> Self:
        support = self.support if self.support.ndim else None
        return type(self)(self.model[views], support=support)

    def _project(self, x: Tensor) -> Tensor:
        require_shape("x", x, self.volume_shape, "(materials - 1, *grid.shape)")
        return self.projector(x)

    def _all_paths(self, paths: Tensor) -> Tensor:
        return _prepend_rest(paths, self._thickness(paths), -1 - self.thickness.ndim)

    def _on_run(self, paths: Tensor, rays: slice) -> Tensor:
        return _prepend_rest(paths, self._thickness(paths).reshape(-1)[rays], -2)

    def _thickness(self, paths: Tensor) -> Tensor:
        """`A support`, projected anew if the paths are more precise than it."""
        if paths.dtype.itemsize > self.thickness.dtype.itemsize:
            self.thickness = self.projector(self.support.to(paths).expand(self.volume_shape[1:]))
        return self.thickness


def _prepend_rest(others: Tensor, total: Tensor, axis: int) -> Tensor:
    taken = others if others.shape[axis] == 1 else others.sum(axis, keepdim=True)
    return torch.cat([total.to(others) - taken, others], axis)
