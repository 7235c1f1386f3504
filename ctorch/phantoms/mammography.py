"""Breasts: a test block with fibres, masses and specks, and the tissues of the FDA's phantoms."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctorch.geometry import Grid
from ctorch.phantoms.drawing import draw
from ctorch.phantoms.shapes import Ellipsoid, Rod, Shape

# Air (0) and the compression paddle (50) belong to neither material.
_VICTRE_ADIPOSE = (1,)
_VICTRE_GLANDULAR = (2, 29, 33, 40, 88, 95, 125, 150, 200, 225, 250)
_VICTRE_OUTSIDE = (0, 50)


def breast(grid: Grid, *, samples: int = 128, dtype: torch.dtype | None = None) -> Tensor:
    """Weights of (adipose, glandular) tissue, `(2, *grid.shape)`, that sum to one everywhere.

    A block of half of each fills the grid. It holds three masses, a fatty lobule, four fibres and
    three clusters of specks, all of which cross the middle slice. They are sized relative to the
    grid's box, so `grid.resampled(...)` gives the same object. `samples` is as in `draw`.
    """
    width = min(grid.extent[-2:])

    def at(y: float, x: float) -> list[float]:
        shift = (0.0, y, x)[-grid.ndim :]
        return [c + s * e for c, s, e in zip(grid.center, shift, grid.extent, strict=True)]

    def ball(y: float, x: float, radius: float) -> Shape:
        radii = (min(radius * width, 0.3 * grid.extent[0]), radius * width, radius * width)
        return Ellipsoid(at(y, x), radii[-grid.ndim :])

    parts = [
        (ball(0.25, -0.26, 0.11), 0.9),
        (ball(0.25, -0.02, 0.08), 1.0),
        (ball(0.25, 0.16, 0.055), 0.8),
        (ball(0.25, 0.32, 0.065), 0.1),
    ]
    for n, radius in enumerate((0.024, 0.02, 0.016, 0.012)):
        x, lean = -0.28 + 0.19 * n, 0.06 * (-1) ** n
        parts.append((Rod(at(-0.11, x - lean), at(0.06, x + lean), radius * width), 1.0))
    for x, radius in ((-0.25, 0.02), (0.0, 0.016), (0.25, 0.012)):
        turns = [2 * math.pi * k / 5 for k in range(5)]
        ring = [(0.07 * math.cos(turn), 0.07 * math.sin(turn)) for turn in turns]
        parts += [(ball(dy - 0.29, x + dx, radius), 1.0) for dy, dx in [(0.0, 0.0), *ring]]
    glandular = draw(grid, parts, background=0.5, samples=samples, dtype=dtype)
    return torch.stack([1 - glandular, glandular])


def from_labels(
    labels: Any,
    materials: Sequence[Collection[int]],
    *,
    empty: Collection[int] = (0,),
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Weights `(materials, *labels.shape)`: 1 where a voxel's label is among a material's.

    Labels in `empty` belong to no material. Any other label that is left over is an error.
    """
    labels = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
    if labels.dtype.kind not in "iub":
        raise TypeError(f"labels must be integers, got {labels.dtype}")
    groups = [*materials, empty]
    listed = [label for group in groups for label in group]
    if twice := sorted({label for label in listed if listed.count(label) > 1}):
        raise ValueError(f"each label must be listed once, got {twice} more often")
    weights = torch.zeros(len(groups) - 1, *labels.shape, dtype=dtype)
    known = np.isin(labels, list(empty))
    for weight, group in zip(weights, groups, strict=False):
        members = np.isin(labels, list(group))
        weight.copy_(torch.from_numpy(members))
        known |= members
    if not known.all():
        unknown = np.unique(labels[~known]).tolist()
        raise ValueError(f"labels must be among {sorted(listed)}, got also {unknown[:10]}")
    return weights


def from_victre(labels: Any, *, dtype: torch.dtype | None = None) -> Tensor:
    """Weights of (adipose, glandular) tissue from the labels of an FDA VICTRE breast phantom.

    Every tissue but fat counts as glandular: skin, nipple, muscle, ligaments, ducts, vessels and
    lesions. Air and the paddle are empty, so the two weights sum to the breast's outline. For
    other divisions use `from_labels`.
    """
    groups = [_VICTRE_ADIPOSE, _VICTRE_GLANDULAR]
    return from_labels(labels, groups, empty=_VICTRE_OUTSIDE, dtype=dtype)
