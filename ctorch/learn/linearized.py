"""One view of linear, polyenergetic and emission models, in which each is nearly linear."""

from typing import Any

import torch
from torch import Tensor, nn

from ctorch._checks import as_float_tensor, require_finite, require_shape
from ctorch.operators import Projector
from ctorch.physics.model import ForwardModel

# Of the open beam: stands in for readings at or below zero, which have no logarithm.
_LEAST_TRANSMISSION = 1e-6


def projector_of(model: Any) -> Projector:
    """The model's projector, or the model itself if it is one."""
    if not isinstance(model, ForwardModel | Projector):
        raise TypeError(
            "model must be a Projector, a PolyenergeticModel or an EmissionModel, "
            f"got {type(model).__name__}"
        )
    return model.projector if isinstance(model, ForwardModel) else model


def volume_shape(model: Any) -> tuple[int, ...]:
    """The trailing shape of the model's input."""
    return model.volume_shape if isinstance(model, ForwardModel) else projector_of(model).grid.shape


def data_shape(model: Any) -> tuple[int, ...]:
    """The trailing shape of the model's output."""
    return model.data_shape if isinstance(model, ForwardModel) else model.geometry.shape


def is_transmission(model: Any) -> bool:
    """Whether the data fall exponentially with the volume."""
    return hasattr(model, "log_expected")


class Linearized(nn.Module):
    """`K(x) = -log(model(x) / open beam)` for transmission, and `model(x)` for the rest."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model
        self.volume_shape, self.data_shape = volume_shape(model), data_shape(model)

    def forward(self, x: Tensor) -> Tensor:
        if not is_transmission(self.model):
            return self.model(x)
        return self.model.open_beam().to(x).log() - self.model.log(x)

    def measured(self, data: Any) -> Tensor:
        """The data in the terms of `K`."""
        data = as_float_tensor("data", data)
        require_shape("data", data, self.data_shape, "that of the model's output")
        require_finite("data", data)
        if not is_transmission(self.model):
            return data
        return -(data / self.model.open_beam().to(data)).clamp_min(_LEAST_TRANSMISSION).log()

    def with_pullback(self, x: Tensor) -> tuple[Tensor, Any]:
        """`K(x)` and the map `v ↦ K'(x)ᵀ v`, both differentiable whenever grad mode is on."""
        keep_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            leaf = x.view_as(x) if keep_graph and x.requires_grad else x.detach().requires_grad_()
            value = self(leaf)

        def pullback(v: Tensor) -> Tensor:
            return torch.autograd.grad(value, leaf, v, retain_graph=True, create_graph=keep_graph)[
                0
            ]

        return value if keep_graph else value.detach(), pullback
