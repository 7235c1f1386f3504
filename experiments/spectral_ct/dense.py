"""Dense Hessians, for grids of a few hundred voxels."""

import torch


def eigenvalues(A, curvature, metrics):
    """Those of `AᵀFA` in each `MaterialMetric`, in rising order, for the rays' blocks `F`."""
    units = torch.eye(A.grid.shape[0] * A.grid.shape[1], dtype=torch.float64)
    columns = A(units.unflatten(1, A.grid.shape)).flatten(1)
    hessian = (columns * curvature.flatten(2)[:, :, None]) @ columns.T
    values = {}
    for name, metric in metrics.items():
        across = torch.linalg.cholesky(metric.hessian).inverse()
        scaled = torch.einsum("ai,bj,ijuv->aubv", across, across, hessian)
        if metric.scale is not None:
            root = metric.scale.flatten().sqrt()
            scaled = scaled * root[:, None, None] * root
        values[name] = torch.linalg.eigvalsh(scaled.flatten(2).flatten(0, 1))
    return values
