"""The forward model of emission tomography."""

from typing import Any

import torch
from torch import Tensor

from ctorch._checks import require_shape
from ctorch.operators import Projector
from ctorch.physics.model import ALL_RAYS, ForwardModel, widened


class EmissionModel(ForwardModel):
    """Expected counts `y = factors · A f + background` from an activity `f`.

    Args:
        factors: attenuation times normalisation, such as `torch.exp(-A(mu)) * efficiency`.
        background: expected randoms and scatter.

    Both broadcast against the projections, and either may be an `nn.Parameter`.
    """

    def __init__(self, A: Projector, factors: Any = None, background: Any = None) -> None:
        super().__init__(A)
        self._hold_per_ray("factors", factors)
        self._hold_per_ray("background", background)

    @property
    def volume_shape(self) -> tuple[int, ...]:
        return self.projector.grid.shape

    @property
    def data_shape(self) -> tuple[int, ...]:
        return self.projector.geometry.shape

    def expected(self, paths: Tensor) -> Tensor:
        counts = widened("paths", paths)
        require_shape("paths", counts, self.data_shape, "the projections")
        if self.factors is not None:
            counts = counts * self.factors.to(counts)
        return counts if self.background is None else counts + self.background.to(counts)

    def adjoint(self, data: Tensor) -> Tensor:
        """`Aᵀ(factors · data)`, the adjoint of the linear part. Ones give the sensitivity image."""
        data = widened("data", data)
        require_shape("data", data, self.data_shape, "the projections")
        weighted = data if self.factors is None else data * self.factors.to(data)
        return self.projector.adjoint(weighted)

    @torch.no_grad()
    def expected_and_slope(self, paths: Tensor, rays: slice = ALL_RAYS) -> tuple[Tensor, Tensor]:
        paths = widened("paths", paths)
        slope = paths.new_ones(())
        if self.factors is not None:
            slope = self._on_rays(self.factors, rays, paths).unsqueeze(-2)
        counts = paths * slope
        if self.background is not None:
            counts = counts + self._on_rays(self.background, rays, paths).unsqueeze(-2)
        return counts, slope.expand_as(counts).unsqueeze(-2)
