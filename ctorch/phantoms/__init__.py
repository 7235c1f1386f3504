"""Test objects. They are defined in millimetres, so one object can be drawn on any grid."""

from ctorch.phantoms.drawing import draw, resample
from ctorch.phantoms.head import shepp_logan
from ctorch.phantoms.mammography import breast, from_labels, from_victre
from ctorch.phantoms.shapes import Box, Cylinder, Ellipsoid, Rod, Shape

__all__ = [
    "Box",
    "Cylinder",
    "Ellipsoid",
    "Rod",
    "Shape",
    "breast",
    "draw",
    "from_labels",
    "from_victre",
    "resample",
    "shepp_logan",
]
