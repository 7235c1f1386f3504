"""Material weights in the units that users read."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ctorch._checks import as_float_tensor
from ctorch.physics.materials import Material, material


def concentration(weights: Any, materials: Sequence[Any]) -> Tensor:
    """Each material's mass per volume in mg/mL: `1000 · density · weight`.

    `weights` is `(materials, ...)`, and `materials` are those of the attenuation table.
    """
    values, listed = _checked(weights, materials)
    densities = values.new_tensor([1000 * entry.density for entry in listed])
    return values * densities.reshape(-1, *[1] * (values.ndim - 1))


def monoenergetic(weights: Any, materials: Sequence[Any], energy: Any) -> Tensor:
    """The virtual monoenergetic image `Σₘ μₘ(energy) · weightsₘ`, in 1/mm.

    `weights` is `(materials, ...)`. A vector of energies, in keV, gives one image for each.
    """
    values, listed = _checked(weights, materials)
    table = torch.stack([entry.attenuation(energy) for entry in listed], dim=-1)
    return torch.tensordot(table.to(values), values, dims=1)


def hounsfield(attenuation: Any, energy: Any) -> Tensor:
    """`1000 (μ - μ_water) / μ_water`, from `μ` in 1/mm at `energy` in keV.

    With a vector of energies, `attenuation` has one image for each.
    """
    values = as_float_tensor("attenuation", attenuation)
    water = material("water").attenuation(energy).to(values)
    if values.shape[: water.ndim] != water.shape:
        raise ValueError(
            f"attenuation must have one image for each of {len(water)} energies, "
            f"got shape {tuple(values.shape)}"
        )
    return 1000 * (values / water[(..., *[None] * (values.ndim - water.ndim))] - 1)


def _checked(weights: Any, materials: Any) -> tuple[Tensor, list[Material]]:
    values = as_float_tensor("weights", weights)
    entries = (
        materials
        if isinstance(materials, Sequence) and not isinstance(materials, str)
        else [materials]
    )
    if values.shape[:1] != (len(entries),):
        raise ValueError(
            f"weights must have shape ({len(entries)} materials, ...), got {tuple(values.shape)}"
        )
    return values, [material(entry) for entry in entries]
