"""RTK's and ASTRA's CPU projectors on a ctorch scan. Each gives `(forward, adjoint)` on arrays."""

import numpy as np
import torch


def rtk_joseph(grid, scan):
    import itk
    from itk import RTK as rtk

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    image_type = itk.Image[itk.F, 3]

    def xyz(vector):
        return vector.flip(-1).tolist()

    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    corners = scan.cropped(slice(1), slice(1)).center
    for source, corner, u, v in zip(
        scan.source, corners, scan.col_step, scan.row_step, strict=True
    ):
        points = (itk.Point[itk.D, 3](xyz(p)) for p in (source, corner))
        axes = (itk.Vector[itk.D, 3](xyz(step / step.norm())) for step in (u, v))
        geometry.AddProjection(*points, *axes)

    def volume(array):
        image = itk.image_view_from_array(array)
        image.SetSpacing(grid.spacing[::-1])
        image.SetOrigin([axis[0].item() for axis in grid.axes()][::-1])
        return image

    def projections(array):
        image = itk.image_view_from_array(array)
        image.SetSpacing([scan.col_step[0].norm().item(), scan.row_step[0].norm().item(), 1.0])
        return image

    def run(kind, zeros, source):
        step = kind.New()
        step.SetInput(0, zeros)
        step.SetInput(1, source)
        step.SetGeometry(geometry)
        step.Update()
        return itk.array_from_image(step.GetOutput())

    forward = rtk.JosephForwardProjectionImageFilter[image_type, image_type]
    adjoint = rtk.JosephBackProjectionImageFilter[image_type, image_type]
    return (
        lambda x: run(forward, projections(np.zeros(scan.shape, np.float32)), volume(x)),
        lambda y: run(adjoint, volume(np.zeros(grid.shape, np.float32)), projections(y)),
    )


def astra_line(grid, scan):
    import astra

    (bottom, left), (top, right) = grid.low, grid.high
    volume = astra.create_vol_geom(*grid.shape, left, right, bottom, top)
    vectors = torch.cat([v.flip(-1) for v in (scan.source, scan.center, scan.col_step)], dim=1)
    rays = astra.create_proj_geom("fanflat_vec", scan.detector_shape[0], vectors.numpy())
    operator = astra.OpTomo(astra.create_projector("line_fanflat", rays, volume))
    # ASTRA's row 0 is at the largest y.
    return lambda x: operator.FP(np.ascontiguousarray(x[::-1])), lambda y: operator.BP(y)[::-1]
