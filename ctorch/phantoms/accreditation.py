"""The breast phantoms of Landi, Loli Piccolomini and Nagy (2017, 2019) and of Magnani (2015).

The papers give no sizes. Ours are relative to the grid's box, so `grid.resampled(...)` gives the
same object. Both return weights of (adipose, glandular) tissue that sum to one everywhere.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ctorch.geometry import Grid
from ctorch.phantoms.drawing import draw, resample
from ctorch.phantoms.shapes import Ellipsoid, Rod, Shape


def four_spheres(
    grid: Grid,
    *,
    texture: Sequence[int] | None = None,
    seed: int = 0,
    samples: int = 128,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Spheres of 20, 40, 60 and 80 % glandular tissue in a background of 50 %: phantom P1.

    With `texture`, the background is drawn uniformly from 40 to 60 % in each cell of a grid of
    that shape: `texture=grid.shape` gives P2. `samples` is as in `draw`.
    """
    places = [(-0.22, -0.22, 0.2), (-0.22, 0.22, 0.4), (0.22, -0.22, 0.6), (0.22, 0.22, 0.8)]
    # The second channel marks the spheres, which the texture leaves alone.
    parts = [(_ball(grid, y, x, 0.11), (share, 1.0)) for y, x, share in places]
    glandular, inside = draw(grid, parts, background=(0.5, 0.0), samples=samples, dtype=dtype)
    if texture is not None:
        cells = grid.resampled(texture)
        generator = torch.Generator().manual_seed(seed)
        deviation = 0.2 * torch.rand(cells.shape, generator=generator, dtype=torch.float64) - 0.1
        glandular = glandular + (1 - inside) * resample(deviation, cells, grid).to(glandular)
    return torch.stack([1 - glandular, glandular])


def cirs(grid: Grid, *, samples: int = 128, dtype: torch.dtype | None = None) -> Tensor:
    """After the CIRS 015 accreditation phantom: a row each of fibres, specks and masses.

    All lie in the middle plane of a block of 50 % glandular tissue, and shrink along their row.
    Fibres and specks are pure glandular tissue and masses 75 %. With 128 pixels across, specks are
    one to two pixels wide. `samples` is as in `draw`.
    """
    width = min(grid.extent[-2:])
    parts: list[tuple[Shape, float]] = []
    for n, x in enumerate((-0.3, -0.1, 0.1, 0.3)):
        lean = 0.05 * (-1) ** n
        ends = _at(grid, -0.32, x - lean), _at(grid, -0.2, x + lean)
        parts.append((Rod(*ends, (0.014 - 0.002 * n) * width), 1.0))
        turns = [2 * math.pi * k / 6 for k in range(6)]
        for dy, dx in [(0.0, 0.0), *((0.05 * math.sin(t), 0.05 * math.cos(t)) for t in turns)]:
            parts.append((_ball(grid, dy, x + dx, 0.009 - 0.001 * n), 1.0))
        parts.append((_ball(grid, 0.25, x, 0.06 - 0.01 * n), 0.75))
    glandular = draw(grid, parts, background=0.5, samples=samples, dtype=dtype)
    return torch.stack([1 - glandular, glandular])


def _at(grid: Grid, y: float, x: float) -> list[float]:
    """A point of the middle plane, given in fractions of the box from its centre."""
    shift = (0.0, y, x)[-grid.ndim :]
    return [c + s * e for c, s, e in zip(grid.center, shift, grid.extent, strict=True)]


def _ball(grid: Grid, y: float, x: float, radius: float) -> Shape:
    """A sphere, flattened if the box is too thin for it."""
    radius *= min(grid.extent[-2:])
    radii = (min(radius, 0.3 * grid.extent[0]), radius, radius)
    return Ellipsoid(_at(grid, y, x), radii[-grid.ndim :])
