"""Blocks of breast tissue with test structures in them.

`four_spheres` and `cirs` follow Landi, Loli Piccolomini and Nagy (2017, 2019) and Magnani (2015),
who give no sizes. Here, positions are fractions of the grid's box, and radii are fractions of its
shorter side in y and x.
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
    radius: float = 0.11,
    texture: Sequence[int] | None = None,
    seed: int = 0,
    samples: int = 128,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Spheres of 20, 40, 60 and 80 % glandular tissue in a background of 50 %: phantom P1.

    Args:
        grid: its box sets the sizes, so `grid.resampled(...)` gives the same object.
        radius: of each sphere, as a fraction of the box's shorter side in y and x. At the most,
            0.22, they touch. They are flattened where they would fill over 60 % of its height.
        texture: the shape of a grid of cells, in each of which the background is drawn uniformly
            from 40 to 60 %. `texture=grid.shape` gives phantom P2.
        seed: the seed of the texture.
        samples, dtype: as in `draw`.

    Returns:
        Fractions of adipose and glandular tissue, `(2, *grid.shape)`, that sum to one everywhere.
    """
    if not 0 < radius <= 0.22:
        raise ValueError(
            f"radius must be a fraction of the box above 0 and up to 0.22, got {radius}"
        )
    places = [(-0.22, -0.22, 0.2), (-0.22, 0.22, 0.4), (0.22, -0.22, 0.6), (0.22, 0.22, 0.8)]
    # The second channel marks the spheres, which the texture leaves alone.
    parts = [(_ball(grid, y, x, radius), (share, 1.0)) for y, x, share in places]
    glandular, inside = draw(grid, parts, background=(0.5, 0.0), samples=samples, dtype=dtype)
    if texture is not None:
        cells = grid.resampled(texture)
        generator = torch.Generator().manual_seed(seed)
        deviation = 0.2 * torch.rand(cells.shape, generator=generator, dtype=torch.float64) - 0.1
        glandular = glandular + (1 - inside) * resample(deviation, cells, grid).to(glandular)
    return _with_adipose(glandular)


def cirs(grid: Grid, *, samples: int = 128, dtype: torch.dtype | None = None) -> Tensor:
    """After the CIRS 015 accreditation phantom: a row each of fibres, specks and masses.

    All lie in the middle plane of a block of 50 % glandular tissue, and shrink along their row.
    Fibres and specks are pure glandular tissue and masses 75 %. With 128 pixels across, specks are
    one to two pixels wide.

    Args:
        grid: its box sets the sizes, so `grid.resampled(...)` gives the same object.
        samples, dtype: as in `draw`.

    Returns:
        Fractions of adipose and glandular tissue, `(2, *grid.shape)`, that sum to one everywhere.
    """
    ring = [(0.05 * math.sin(t), 0.05 * math.cos(t)) for t in _even_angles(6)]
    parts = []
    for n, x in enumerate((-0.3, -0.1, 0.1, 0.3)):
        parts.append(_fibre(grid, (-0.32, -0.2), x, 0.05 * (-1) ** n, 0.014 - 0.002 * n))
        parts += _specks(grid, 0.0, x, ring, 0.009 - 0.001 * n)
        parts.append((_ball(grid, 0.25, x, 0.06 - 0.01 * n), 0.75))
    return _with_adipose(draw(grid, parts, background=0.5, samples=samples, dtype=dtype))


def breast(grid: Grid, *, samples: int = 128, dtype: torch.dtype | None = None) -> Tensor:
    """A block of 50 % glandular tissue that fills the grid, with test structures in it.

    It holds three masses, a fatty lobule, four fibres and three clusters of specks, all of which
    cross the middle slice.

    Args:
        grid: its box sets the sizes, so `grid.resampled(...)` gives the same object.
        samples, dtype: as in `draw`.

    Returns:
        Fractions of adipose and glandular tissue, `(2, *grid.shape)`, that sum to one everywhere.
    """
    masses = [(-0.26, 0.11, 0.9), (-0.02, 0.08, 1.0), (0.16, 0.055, 0.8), (0.32, 0.065, 0.1)]
    parts = [(_ball(grid, 0.25, x, radius), glandular) for x, radius, glandular in masses]
    for n, radius in enumerate((0.024, 0.02, 0.016, 0.012)):
        parts.append(_fibre(grid, (-0.11, 0.06), -0.28 + 0.19 * n, 0.06 * (-1) ** n, radius))
    ring = [(0.07 * math.cos(t), 0.07 * math.sin(t)) for t in _even_angles(5)]
    for x, radius in ((-0.25, 0.02), (0.0, 0.016), (0.25, 0.012)):
        parts += _specks(grid, -0.29, x, ring, radius)
    return _with_adipose(draw(grid, parts, background=0.5, samples=samples, dtype=dtype))


def _with_adipose(glandular: Tensor) -> Tensor:
    return torch.stack([1 - glandular, glandular])


def _even_angles(count: int) -> list[float]:
    return [2 * math.pi * k / count for k in range(count)]


def _specks(
    grid: Grid, y: float, x: float, ring: list[tuple[float, float]], radius: float
) -> list[tuple[Shape, float]]:
    """A glandular speck at `(y, x)`, and one at each offset in `ring`."""
    return [(_ball(grid, y + dy, x + dx, radius), 1.0) for dy, dx in [(0.0, 0.0), *ring]]


def _fibre(
    grid: Grid, y: tuple[float, float], x: float, lean: float, radius: float
) -> tuple[Shape, float]:
    """A glandular rod from `(y[0], x - lean)` to `(y[1], x + lean)`."""
    ends = _at(grid, y[0], x - lean), _at(grid, y[1], x + lean)
    return Rod(*ends, radius * min(grid.extent[-2:])), 1.0


def _at(grid: Grid, y: float, x: float) -> list[float]:
    """A point of the middle plane, given in fractions of the box from its centre."""
    shift = (0.0, y, x)[-grid.ndim :]
    return [c + s * e for c, s, e in zip(grid.center, shift, grid.extent, strict=True)]


def _ball(grid: Grid, y: float, x: float, radius: float) -> Shape:
    """A sphere, flattened if the box is too thin for it."""
    radius *= min(grid.extent[-2:])
    radii = (min(radius, 0.3 * grid.extent[0]), radius, radius)
    return Ellipsoid(_at(grid, y, x), radii[-grid.ndim :])
