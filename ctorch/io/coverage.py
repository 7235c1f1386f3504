"""The grid that a scan covers, for files that name none."""

from ctorch.geometry import FlatPanel, Geometry, Grid


def covered_grid(scan: Geometry) -> Grid | None:
    """For a scan that turns about z: the detector's pixels as seen at the axis. Otherwise None."""
    if not isinstance(scan, FlatPanel) or not _is_upright(scan):
        return None  # of tomosynthesis, nothing tells the object's thickness
    shrink, height = 1.0, float(scan.center[:, 0].mean())
    if scan.source is not None:
        source, across = scan.source[0, -2:], scan.col_step[0, -2:]
        normal = across.flip(0) * across.new_tensor([1.0, -1.0])
        shrink = float(source @ normal / ((source - scan.center[0, -2:]) @ normal))
        height = shrink * height + (1 - shrink) * float(scan.source[:, 0].mean())
    if not 0 < shrink <= 1:
        return None
    cols, pitch = scan.detector_shape[-1], float(scan.col_step[0].norm()) * shrink
    if scan.row_step is None:
        return Grid((cols, cols), pitch)
    spacing = (float(scan.row_step[0].norm()) * shrink, pitch, pitch)
    return Grid((scan.detector_shape[0], cols, cols), spacing, (height, 0.0, 0.0))


def grid_for_window(grid: Grid, scan: FlatPanel, rows: slice, cols: slice, binning: int) -> Grid:
    """The part of a scan's grid that lies in front of these pixels, as much coarser as they are."""
    if not _is_upright(scan):
        windows = {1: (rows, scan.detector_shape[0]), 2: (cols, scan.detector_shape[1])}
    else:
        windows = {0: (rows, scan.detector_shape[0])} if scan.ndim == 3 else {}
    shape, low, extent = list(grid.shape), list(grid.low), list(grid.extent)
    for axis, (window, pixels) in windows.items():
        start, stop, _ = window.indices(pixels)
        low[axis] += extent[axis] * start / pixels
        extent[axis] *= (stop - start) / pixels
        shape[axis] = round(shape[axis] * (stop - start) / pixels)
    coarser = range(grid.ndim) if _is_upright(scan) else (1, 2)
    shape = [max(n // binning if axis in coarser else n, 1) for axis, n in enumerate(shape)]
    spacing = [size / n for size, n in zip(extent, shape, strict=True)]
    return Grid(shape, spacing, [edge + size / 2 for edge, size in zip(low, extent, strict=True)])


def _is_upright(scan: FlatPanel) -> bool:
    """Whether the rows are stacked along z, as in a circular scan."""
    return scan.row_step is None or bool(scan.row_step[0, 0].abs() > scan.row_step[0, 1:].norm())
