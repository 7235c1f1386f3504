"""The grid that a scan covers, for files that name none."""

from ctorch.geometry import FlatPanel, Geometry, Grid


def covered_grid(scan: Geometry) -> Grid | None:
    """For a scan that turns about z: the detector's pixels as seen at the axis. Otherwise None."""
    if not isinstance(scan, FlatPanel):
        return None
    shrink = 1.0
    beam = scan.direction
    if scan.source is not None:
        beam = scan.center - scan.source
        across = scan.col_step[0, -2:]
        normal = across.flip(0) * across.new_tensor([1.0, -1.0])
        shrink = abs(float(scan.source[0, -2:] @ normal / (beam[0, -2:] @ normal)))
    assert beam is not None
    if (scan.ndim == 3 and beam[0, 0].abs() > beam[0, 1:].norm()) or not 0 < shrink <= 1:
        return None  # tomosynthesis: nothing tells the object's thickness
    cols, pitch = scan.detector_shape[-1], float(scan.col_step[0].norm()) * shrink
    if scan.row_step is None:
        return Grid((cols, cols), pitch)
    height = float(scan.center[:, 0].mean())
    if scan.source is not None:
        height = shrink * height + (1 - shrink) * float(scan.source[:, 0].mean())
    spacing = (float(scan.row_step[0].norm()) * shrink, pitch, pitch)
    return Grid((scan.detector_shape[0], cols, cols), spacing, (height, 0.0, 0.0))
