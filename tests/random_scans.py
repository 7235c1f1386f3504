"""Small random grids and scans of every kind, with ragged sizes and uneven spacings."""

import numpy as np
import torch

from ctorch import Grid, geometry


def _grid(rng, shape):
    extent = rng.uniform(12, 24, len(shape))
    return Grid(shape, extent / shape, rng.uniform(-2, 2, len(shape)))


def _detector(rng, shape):
    return {
        "detector_shape": shape,
        "pixel_size": rng.uniform(10, 45, len(shape)) / shape,
        "detector_offset": rng.uniform(-3, 3, len(shape)),
    }


def _circle(rng):
    return {"angles_deg": [*rng.uniform(0, 360, 2), 45 * rng.integers(8)]}


def _distances(rng):
    to_axis = rng.uniform(5, 60)  # the source may be inside the grid
    return {"source_to_axis": to_axis, "source_to_detector": to_axis + rng.uniform(5, 30)}


def _sizes(rng, *limits):
    return tuple(int(rng.integers(2, limit)) for limit in limits)


def parallel_2d(rng):
    scan = geometry.parallel_beam(**_circle(rng), **_detector(rng, _sizes(rng, 40)))
    return _grid(rng, _sizes(rng, 40, 40)), scan


def fan(rng):
    scan = geometry.fan_beam(**_circle(rng), **_detector(rng, _sizes(rng, 40)), **_distances(rng))
    return _grid(rng, _sizes(rng, 300, 30)), scan


def parallel_3d(rng):
    scan = geometry.parallel_beam(**_circle(rng), **_detector(rng, _sizes(rng, 20, 20)))
    return _grid(rng, _sizes(rng, 20, 9, 9)), scan


def cone(rng):
    detector = _detector(rng, _sizes(rng, 40, 20))
    scan = geometry.cone_beam(**_circle(rng), **detector, **_distances(rng))
    return _grid(rng, _sizes(rng, 40, 9, 9)), scan


def tall_cone(rng):
    detector = _detector(rng, (int(rng.integers(20, 200)), 2))
    scan = geometry.cone_beam(**_circle(rng), **detector, **_distances(rng))
    return _grid(rng, (int(rng.integers(260, 600)), 3, 2)), scan


def tomosynthesis(rng):
    scan = geometry.tomosynthesis(
        angles_deg=rng.uniform(-25, 25, 3),
        detector_angles_deg=rng.uniform(-4, 4, 3),
        source_to_detector=rng.uniform(30, 100),
        pivot_height=rng.uniform(0, 10),
        **_detector(rng, _sizes(rng, 30, 20)),
    )
    shape = _sizes(rng, 6, 30, 20)
    return Grid(shape, np.array([10, 20, 20]) / shape, (6, 1, -1)), scan


def rows_along_x(rng):
    grid, scan = cone(rng)
    names = ("source", "center", "row_step", "col_step")
    flipped = {name: getattr(scan, name).flip(-1) for name in names}
    grid = Grid(grid.shape[::-1], grid.spacing[::-1], grid.center[::-1])
    return grid, geometry.FlatPanel(scan.detector_shape, **flipped)


def sheets(rng):
    rows, cols = _sizes(rng, 30, 20)
    ends = rng.uniform(-15, 15, (2, 2, cols, 2))
    return _grid(rng, _sizes(rng, 30, 9, 9)), geometry.Sheets(
        *ends, *rng.uniform(-15, 15, (2, 2, rows))
    )


def tilted(rng):
    grid, scan = cone(rng)
    tilt = torch.from_numpy(rng.normal(0, 0.2, (2, 3, 3)))
    return grid, geometry.FlatPanel(
        scan.detector_shape,
        source=scan.source,
        center=scan.center,
        row_step=scan.row_step + tilt[0],
        col_step=scan.col_step + tilt[1],
    )


def rays_2d(rng):
    return _grid(rng, _sizes(rng, 30, 30)), geometry.rays(*rng.uniform(-15, 15, (2, 7, 9, 2)))


def rays_3d(rng):
    return _grid(rng, _sizes(rng, 12, 12, 12)), geometry.rays(*rng.uniform(-15, 15, (2, 90, 3)))


# Each kind, with the kernel that the projector should pick for it.
KINDS = {
    parallel_2d: "lines",
    fan: "lines",
    rays_2d: "lines",
    parallel_3d: "shared-plane",
    cone: "shared-plane",
    tall_cone: "shared-plane",
    tomosynthesis: "shared-plane",
    rows_along_x: "shared-plane",
    sheets: "shared-plane",
    tilted: "per-ray",
    rays_3d: "per-ray",
}
