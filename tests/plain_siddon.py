"""An independent reference for the projector: each ray clipped against each voxel's box."""

import numpy as np
import torch


def dense_matrix(grid, geometry):
    """The matrix of intersection lengths, `(rays, voxels)`, in float64."""
    start, end = (e.detach().reshape(-1, grid.ndim).numpy() for e in geometry.segments(grid))
    enter = np.zeros((len(start), *grid.shape))
    leave = np.ones_like(enter)
    for axis, n in enumerate(grid.shape):
        faces = grid.low[axis] + grid.spacing[axis] * np.arange(n + 1)
        origin, delta = start[:, axis, None], (end - start)[:, axis, None]
        times = (faces - origin) / np.where(delta == 0, 1, delta)
        within = (faces[:-1] <= origin) & (origin < faces[1:])
        first = np.where(delta == 0, 1.0 - within, np.minimum(times[:, :-1], times[:, 1:]))
        last = np.where(delta == 0, 1.0 * within, np.maximum(times[:, :-1], times[:, 1:]))
        shape = [len(start)] + [n if a == axis else 1 for a in range(grid.ndim)]
        enter, leave = (
            np.maximum(enter, first.reshape(shape)),
            np.minimum(leave, last.reshape(shape)),
        )
    shares = np.maximum(leave - enter, 0).reshape(len(start), -1)
    return torch.from_numpy(shares * np.linalg.norm(end - start, axis=1, keepdims=True))
