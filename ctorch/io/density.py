"""The density of a breast from its maps, and what the maps must record for that."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from ctorch._warnings import warn
from ctorch.io.breast import Outlined
from ctorch.io.scan import Scan
from ctorch.io.store.maps import Maps
from ctorch.methods.breast.density import BreastDensity, density_of
from ctorch.methods.breast.synthetic import central_source
from ctorch.physics import Material, chain, material

#: The key of `Maps.settings` that marks maps of tomosynthesis.
TOMOSYNTHESIS = "tomosynthesis"
_SOURCE, _GLANDULAR = "central source (mm)", "glandular map"
_ATTENUATION, _DENSITIES = "attenuation (1/mm)", "densities (g/cm3)"
_ABOVE, _UNCERTAINTY = "breast and skin above the grid (cm3)", "uncertainty (points)"
#: The value of 1 g/cm³ in each unit of density.
DENSITY_UNITS = {"g/cm3": 1.0, "mg/mL": 1000.0}
# Soft tissues, and the plastics that stand in for them, differ less than this in attenuation.
_TISSUE_DENSITIES, _MOST_CONTRAST = (0.8, 1.3), 3.0
# What maps that do not record their beam are viewed with: keV, and a source far above in mm.
_USUAL_ENERGY, _FAR = 20.0, 1e5


def tomosynthesis_settings(model: Any, materials: Sequence[Material]) -> dict[str, Any]:
    """What maps record of a tomosynthesis scan, and nothing for any other. All ranks must call."""
    if (source := central_source(chain.operator_of(model))) is None:
        return {}
    facts: dict[str, Any] = {_SOURCE: source}
    if len(materials) > 1:
        physics = chain.physics_of(model)
        shares = physics.response.detach().sum(1).double()
        attenuation = shares / shares.sum() @ physics.attenuation.detach().double()
        facts |= _tissues(materials, attenuation.tolist())
    return {TOMOSYNTHESIS: facts}


def warn_of_assumptions(
    scan: Scan, settings: Mapping[str, Any], materials: Sequence[Material], *, has_scatter: bool
) -> None:
    """For a breast's scan from a file that ctorch did not simulate.

    Scatter passes for fat, and a wrong table for another mixture. The fit stays good, so nothing
    later would show either.
    """
    name = glandular_map(settings)
    if name is None or scan.path is None or scan.notes.get("origin") == "simulated":
        return
    if not has_scatter:
        warn(
            "scatter is not modelled, so the glandular fraction may be far too low, by some 20 "
            "percentage points; give `scatter='auto'` unless the data are free of scatter"
        )
    if replace(material("glandular"), name=name) in materials:
        warn(
            "glandular tissue is taken to be the ICRU's breast tissue; tables that attenuate more "
            "can lower the glandular fraction by over 10 percentage points, so give your own "
            "as the materials if you have them"
        )


def with_outline(settings: Mapping[str, Any], outlined: Outlined | None) -> Mapping[str, Any]:
    """`Maps.settings`, with what a breast's outline adds to its density."""
    if outlined is None or TOMOSYNTHESIS not in settings:
        return settings
    facts = {_ABOVE: outlined.above, _UNCERTAINTY: outlined.figures["uncertainty_points"]}
    return {**settings, TOMOSYNTHESIS: {**settings[TOMOSYNTHESIS], **facts}}


def recorded_uncertainty(maps: Maps) -> float | None:
    """The deviation of a breast's glandular fraction in points, if its outline was fitted."""
    return maps.settings[TOMOSYNTHESIS].get(_UNCERTAINTY)


def glandular_map(settings: Mapping[str, Any]) -> str | None:
    """The name of the glandular map, if `Maps.settings` show that they are of a breast."""
    facts = settings.get(TOMOSYNTHESIS)
    return facts.get(_GLANDULAR) if isinstance(facts, Mapping) else None


def recorded_source(settings: Mapping[str, Any]) -> list[float] | None:
    """The central view's source, `(z, y, x)` in mm, if `Maps.settings` are of tomosynthesis."""
    facts = settings.get(TOMOSYNTHESIS)
    return facts.get(_SOURCE) if isinstance(facts, Mapping) else None


def is_breast(maps: Maps) -> bool:
    """Whether `breast_density` applies without a guess."""
    if glandular_map(maps.settings) is None or maps.grid.ndim != 3:
        return False
    is_known = maps.unit in ("fraction", *DENSITY_UNITS)
    return is_known and set(maps.names) == set(maps.settings[TOMOSYNTHESIS][_ATTENUATION])


def breast_density(maps: Maps) -> BreastDensity:
    """The volume, glandular fraction, glandular thickness and synthetic 2D view of a breast.

    The two materials that attenuate least are fat and glandular tissue, in that order. Any others,
    such as a contrast agent, add to the breast's volume and to the synthetic view. If the outline
    found the paddle above the grid, the figures include the tissue between the two.

    Args:
        maps: of a tomosynthesis scan and in any unit, from `Measurement.maps` or `read_maps`. For
            maps that do not record their scan, the materials are looked up by name.

    Returns:
        The figures and the two images.
    """
    if not isinstance(maps, Maps):
        raise TypeError(f"maps must be Maps, as from Measurement.maps, got {type(maps).__name__}")
    if maps.grid.ndim != 3 or len(maps.names) < 2:
        raise ValueError(
            "a breast's density needs 3D maps of fat and glandular tissue, "
            f"got {list(maps.names)} of shape {maps.grid.shape}"
        )
    if maps.unit not in ("", "fraction", *DENSITY_UNITS):
        raise ValueError(f"the maps must hold fractions, g/cm3 or mg/mL, got {maps.unit}")
    if not all(torch.isfinite(image.sum()) for image in maps.values):
        raise ValueError("the maps must be finite, got NaN or infinity")
    facts = maps.settings[TOMOSYNTHESIS] if is_breast(maps) else _guessed(maps)
    factor = DENSITY_UNITS.get(maps.unit)
    return density_of(
        maps.values,
        maps.grid,
        scales=[factor * facts[_DENSITIES][name] if factor else 1.0 for name in maps.names],
        attenuation=[facts[_ATTENUATION][name] for name in maps.names],
        glandular=maps.names.index(facts[_GLANDULAR]),
        source=facts[_SOURCE],
        above=facts.get(_ABOVE, (0.0, 0.0)),
    )


def _tissues(materials: Sequence[Material], attenuation: Sequence[float]) -> dict[str, Any]:
    """The facts of a breast's materials, or nothing if two of them are not soft tissues."""
    first, second = sorted(range(len(materials)), key=attenuation.__getitem__)[:2]
    fat, glandular = materials[first], materials[second]
    low, high = _TISSUE_DENSITIES
    is_soft = all(low <= tissue.density <= high for tissue in (fat, glandular))
    if not is_soft or attenuation[second] > _MOST_CONTRAST * attenuation[first]:
        return {}
    if not re.search("gland|fibro", glandular.name, re.IGNORECASE):
        warn(
            f"for the breast's density, taking {glandular.name} as the glandular tissue, since it "
            f"attenuates more than {fat.name}"
        )
    return {
        _GLANDULAR: glandular.name,
        _ATTENUATION: {m.name: mu for m, mu in zip(materials, attenuation, strict=True)},
        _DENSITIES: {m.name: m.density for m in materials},
    }


def _guessed(maps: Maps) -> dict[str, Any]:
    densities = maps.settings.get(_DENSITIES, {})
    try:
        known = [material(name, densities.get(name)) for name in maps.names]
    except ValueError as error:
        raise ValueError(f"the maps do not record a breast's tomosynthesis, and {error}") from None
    named = [Material(n, m.density, m.composition) for n, m in zip(maps.names, known, strict=True)]
    facts = _tissues(named, [float(m.attenuation(_USUAL_ENERGY)) for m in known])
    if not facts:
        raise ValueError(f"a breast's density needs two soft tissues, got {list(maps.names)}")
    warn(
        "the maps do not record a breast's tomosynthesis, so the synthetic view looks along z at "
        f"{_USUAL_ENERGY:g} keV" + ("" if maps.unit else ", and the values are taken as fractions")
    )
    return facts | {_SOURCE: [_FAR, *maps.grid.center[1:]]}
