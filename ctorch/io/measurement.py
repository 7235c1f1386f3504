"""From scans to the model and data that `ctorch.reconstruct` takes, and from its result to maps."""

import copy
import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ctorch import distributed, monitor, phantoms
from ctorch._checks import (
    as_float_tensor,
    per_axis,
    require_choice,
    require_finite,
)
from ctorch._warnings import recording, warn
from ctorch.geometry import Geometry, Grid
from ctorch.io import mistakes
from ctorch.io.density import (
    DENSITY_UNITS,
    breast_density,
    is_breast,
    tomosynthesis_settings,
    warn_of_assumptions,
    with_outline,
)
from ctorch.io.emission import emission_model, without_negatives
from ctorch.io.files.atomic import PathLike
from ctorch.io.fit import Fit, ModelDataMask, xray_fit
from ctorch.io.preparation import skipped_steps
from ctorch.io.scan import DicomSource, Scan
from ctorch.io.scatter import (
    require_scatter_inputs,
    with_scatter_settings,
)
from ctorch.io.store.maps import Maps, read_maps
from ctorch.io.tables import parse_materials
from ctorch.io.transmission import ones_where_masked
from ctorch.methods import Reconstruction
from ctorch.methods.calibration.beam import Calibration
from ctorch.methods.reconstruction.checkpoint import edition_of
from ctorch.operators import Projector
from ctorch.physics import (
    AntiScatterGrid,
    Material,
    chain,
)
from ctorch.physics.detector_model import as_scan_model


class Measurement(ModelDataMask):
    """A model and its data. It unpacks into the three for `reconstruct(model, data, mask=mask)`.

    Those three are the scan as it was read. The methods work with the `corrected` ones.

    Attributes:
        model: maps an image to the expected data.
        data: counts, transmissions or line integrals, `([bins,] *geometry.shape)`.
        mask: false for pixels to ignore; broadcasts to `data`.
        materials: those of the model, in the order of the maps.
        bin_names: a name for each energy bin of the data.
        options: defaults for `reconstruct` that follow from the data.
        notes: facts about the scans, which are saved with the maps.
        corrections: a sentence on what was found and done, for each step that changed something.
        warnings: those given while the scans were read and checked.
    """

    materials: Sequence[Material] = ()
    bin_names: Sequence[str] = ()
    options: Mapping[str, Any] = {}
    notes: Mapping[str, Any] = {}
    corrections: Mapping[str, str] = {}
    warnings: Sequence[str] = ()
    _fit: Fit | None = None
    # What the maps record of a tomosynthesis scan, and where a DICOM result finds its patient.
    _settings: Mapping[str, Any] = {}
    _dicom: DicomSource | None = None
    # The model's settings that none of its tensors hold, or None for a model of the user's own.
    _model_options: Mapping[str, Any] | None = None

    def __iter__(self) -> Iterator[Any]:
        fit = self._fit or Fit()
        if fit.corrected is not None:
            steps = ", ".join(self.corrections)
            warn(
                f"the unpacked model and data lack the corrections ({steps}); "
                "unpack the measurement's `corrected`, or call its `reconstruct`"
            )
        if fit.surroundings is not None:
            warn(
                f"{fit.surroundings.cause}, which the unpacked model does not allow for, so "
                "values may be far too high; call the measurement's `reconstruct`"
            )
        return super().__iter__()

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self[:]

    def _replace(self, **changes: Any) -> "Measurement":
        changed = Measurement(*ModelDataMask(*self[:])._replace(**changes))
        vars(changed).update(vars(self))
        changed._fit = copy.copy(self._fit)
        if "model" in changes:
            changed._model_options = None
            changed._fit_as_it_is()
        return changed

    @property
    def corrected(self) -> ModelDataMask:
        """`(model, data, mask)` in the same shapes and units, with the `corrections` made."""
        return self._current_fit().problem(self)

    def _current_fit(self) -> Fit:
        if self._fit is not None and self._fit.belongs_to(self):
            return self._fit
        return self._fit_as_it_is()

    def _fit_as_it_is(self) -> Fit:
        """The corrections do not apply to a model or data that the caller has changed."""
        self._fit = Fit(seeks_outline=bool(self._fit and self._fit.seeks_outline))
        self._drop_corrections("the model or the data were changed")
        return self._fit

    def _as_begun(self, state: Mapping[str, Any] | None) -> "Measurement":
        """The problem that a state belongs to: the first release fitted scans as they were read."""
        if edition_of(state) > 1:
            return self
        plain = self._replace()
        plain._fit = Fit()
        plain._drop_corrections("the run began with the first release")
        return plain

    def _drop_corrections(self, cause: str) -> None:
        # Scatter is part of the model as it was read.
        kept = {step: text for step, text in self.corrections.items() if "scatter" in step}
        if lost := [step for step in self.corrections if step not in kept]:
            warn(f"{cause}, so the scan is fitted without the corrections ({', '.join(lost)})")
        self.corrections = kept

    @property
    def _operator(self) -> Any:
        return chain.operator_of(self.model)

    @property
    def _image_shape(self) -> tuple[int, ...]:
        return chain.volume_shape(as_scan_model(self.model))

    @property
    def grid(self) -> Grid:
        """The grid of the image."""
        return self._operator.grid

    @property
    def names(self) -> list[str]:
        """The name of each map: the materials', `"activity"` or `"attenuation"`."""
        if self._image_shape == self.grid.shape:
            return ["activity" if chain.is_emission(self.model) else "attenuation"]
        numbered = [f"material {i + 1}" for i in range(self._image_shape[0])]
        return [material.name for material in self.materials] or numbered

    def reconstruct(self, *, device: Any = None, **options: Any) -> Reconstruction:
        """Call `ctorch.reconstruct` on the corrected problem, and warn if the result looks wrong.

        With no material, raw data are fitted as counts. Their line integrals are fitted instead
        with `noise="gaussian"`, and by default with a `noise_level` or a penalty of your own class.

        Args:
            device: where to compute; by default where the data are. The model is moved there.
            options: further arguments of `ctorch.reconstruct`.

        Returns:
            Its result, whose image `maps` turns into named maps with a unit.
        """
        with recording() as said:
            measured = self._as_begun(options.get("resume"))
            fit, options = measured._current_fit(), {**self.options, **options}
            result = fit.solve(measured, device or self.data.device, options)
            measured._check(result)
        others = {step: text for step, text in self.corrections.items() if step != "outline"}
        self.corrections = others | ({"outline": fit.outlined.sentence} if fit.outlined else {})
        return replace(result, warnings=tuple(said))

    def _check(self, result: Reconstruction) -> None:
        if result.status in ("interrupted", "stopped", "not_finite"):
            return
        if self.materials and result.choices.constraint != "simplex":
            mistakes.check_weights(result.x, self.materials)
        if mistakes.fits_poorly(result):
            residuals = torch.stack(list(self.residuals(result.x).values()))
            mistakes.check_residuals(result, residuals, *self.corrected[:2])

    def maps(self, x: Tensor, unit: str = "fraction") -> Maps:
        """Give an image its names and unit.

        Args:
            x: the image, `([materials,] *grid.shape)`.
            unit: for materials, `"fraction"` of each one's density, `"g/cm3"` or `"mg/mL"`.
                Attenuation is always in 1/mm, and activity in the data's own scale.

        Returns:
            The maps, on the CPU.
        """
        unit, grid = self._unit_name(unit), self.grid
        values = x.cpu().reshape(len(self.names), *grid.shape)
        if unit in DENSITY_UNITS:
            scales = [DENSITY_UNITS[unit] * material.density for material in self.materials]
            values = values * values.new_tensor(scales).reshape(-1, *[1] * grid.ndim)
        settings = with_outline(self._settings, self._fit.outlined if self._fit else None)
        return Maps(values, grid, names=self.names, unit=unit, settings=settings)

    @torch.no_grad()
    def residuals(self, x: Tensor) -> dict[str, Tensor]:
        """The corrected data less those that an image predicts.

        The image is surrounded by whatever the latest `reconstruct` found outside the grid.

        Args:
            x: the image, `([materials,] *grid.shape)`.

        Returns:
            A tensor of `geometry.shape` for each bin, by name, with NaN where masked or where a
            reading has no logarithm. With materials it is a fraction of the open beam, and else
            in the data's unit.
        """
        residual = self._current_fit().residuals(self, x)
        by_bin = residual.reshape(-1, *residual.shape[-len(self._operator.geometry.shape) :])
        names = self.bin_names or [f"bin {i + 1}" for i in range(len(by_bin))]
        return dict(zip(names, by_bin, strict=True))

    def summary(
        self,
        result: Reconstruction,
        *,
        truth: Any = None,
        start: Any = None,
        residuals: Mapping[str, Tensor] | None = None,
    ) -> dict[str, Any]:
        """The figures of a run, as `summary.json` holds them.

        Args:
            result: from `reconstruct`.
            truth: the true image, as an array like `result.x`, or as `Maps` on any grid or their
                file. An array holds volume fractions, and `Maps` are converted from their unit.
            start: the starting image, like `result.x`, to report its error too.
            residuals: those of `result.x`, if they are at hand; this saves a projection.

        Returns:
            `warnings`, `corrections`, `iterations`, `seconds`, `converged`, `reason`, `misfit`
            and each bin's `rms_residual`; with `truth`, also the relative `error` and any
            `start_error`; with a breast's outline, its figures under `outline`; with a breast's
            tissues, those of `breast_density` under `breast`.
        """
        figures: dict[str, Any] = {}
        truth = self._true_image(truth)
        for name, x in (("start_error", start), ("error", result.x)):
            if x is not None and truth is not None:
                x = as_float_tensor(name, x).cpu().expand(truth.shape)
                figures[name] = monitor.relative_error(x, truth)
        residuals = residuals or self.residuals(result.x)
        corrections = dict(self.corrections)
        if result.outside is None:
            corrections.pop("surroundings", None)
        if outlined := self._current_fit().outlined:
            figures["outline"] = outlined.figures
        if is_breast(maps := self.maps(result.x)) and result.status != "not_finite":
            figures["breast"] = breast_density(maps).figures
        return figures | {
            "warnings": list(dict.fromkeys([*self.warnings, *result.warnings])),
            "corrections": corrections,
            "iterations": result.history[-1].iteration,
            "seconds": result.history[-1].seconds,
            "converged": result.converged,
            "reason": result.reason,
            "misfit": result.misfit,
            "rms_residual": {name: _root_mean_square(r) for name, r in residuals.items()},
        }

    def _unit_name(self, unit: str) -> str:
        """The unit that the maps have if `unit` is asked for."""
        natural = {"activity": "", "attenuation": "1/mm"}.get(self.names[0], "fraction")
        if unit in ("fraction", natural):
            return natural
        require_choice("unit", unit, ("fraction", *DENSITY_UNITS))
        if not self.materials:
            raise ValueError(f"`unit` needs `materials`, got {unit} and none")
        return unit

    def _in_own_unit(self, values: Tensor, unit: str, label: str) -> Tensor:
        """True maps in the unit of the model's image. With no unit they are taken to be in it."""
        own = self._unit_name("fraction")
        if unit in ("", own) or not own:
            return values
        if (unit, own) == ("1/cm", "1/mm"):
            return values / 10
        if unit not in DENSITY_UNITS or not self.materials:
            known = [own, *DENSITY_UNITS] if self.materials else [own]
            raise ValueError(f"{label}the truth must be in {' or '.join(known)}, got {unit}")
        scales = [DENSITY_UNITS[unit] * material.density for material in self.materials]
        return values / values.new_tensor(scales).reshape(-1, *[1] * (values.ndim - 1))

    def _true_image(self, truth: Any) -> Tensor | None:
        """The truth as an image of the model, with its maps in order and on this grid."""
        label = f"{truth}: " if isinstance(truth, str | os.PathLike) else ""
        truth = read_maps(truth) if label else truth
        if isinstance(truth, Maps):
            # An image with no name of its own, such as an Interfile image, stands for any one map.
            names = self.names[:1] if truth.names == ("image",) else list(truth.names)
            if sorted(names) != sorted(self.names):
                raise ValueError(
                    f"{label}the truth must be of {self.names}, got {list(truth.names)}"
                )
            values = truth.values[[names.index(name) for name in self.names]]
            values = self._in_own_unit(values, truth.unit, label)
            if truth.grid != self.grid:
                values = phantoms.resample(values, truth.grid, self.grid)
            truth = values.reshape(self._image_shape)
        if truth is not None and tuple(truth.shape) != self._image_shape:
            raise ValueError(f"truth must have shape {self._image_shape}, got {tuple(truth.shape)}")
        return None if truth is None else as_float_tensor("truth", truth).cpu()


def _root_mean_square(residual: Tensor) -> float:
    """The root mean square over the unmasked pixels of all ranks."""
    sums = [residual.square().nansum(dtype=torch.float64), (~residual.isnan()).sum().double()]
    squares, count = distributed.total(torch.stack(sums)).tolist()
    return math.sqrt(squares / max(count, 1))


def measurement(
    scans: Scan | Sequence[Scan],
    materials: Any = None,
    *,
    grid: Grid | None = None,
    calibrations: Sequence[Calibration] = (),
    projector: Callable[[Grid, Geometry], Projector] = Projector,
    noise: str | None = None,
    attenuation_map: Maps | PathLike | None = None,
    normalisation: Scan | PathLike | None = None,
    background: Scan | PathLike | None = None,
    resolution: Any = None,
    scatter: str | None = None,
    anti_scatter_grid: AntiScatterGrid | None = None,
    beam_size: Sequence[float] | None = None,
    skip: str | Collection[str] = (),
) -> Measurement:
    """Make the model of a PET sinogram, or of one or several X-ray scans of one object.

    With materials, an X-ray model is polyenergetic. Its data are one scan's counts, or else
    transmissions with a bin for each bin of each scan, and negative readings become zero. With no
    materials it is the bare projector, and the data are line integrals.

    X-ray scans are also checked for mistakes in their description, and for faults of the detector,
    the beam and the alignment, which `Measurement.reconstruct` then allows for.

    Args:
        scans: one scan, or several X-ray scans.
        materials: each is what `physics.material` takes, `"NAME:DENSITY"`, or `"TABLE:DENSITY"`
            with a file of attenuation coefficients; densities are in g/cm³. By default they are
            the first scan's. If they outnumber the bins, the default constraint is the simplex.
        grid: the grid of the image; by default the first scan's.
        calibrations: one for each scan, to use in place of their nominal spectra.
        projector: makes the projector; `ctorch.distributed.projector` for a rank's own views.
        noise: the noise model to reconstruct with. `"gaussian"` keeps negative PET counts.
            Otherwise they become zero, with a warning, and more than 1 % of them is an error.
        attenuation_map: for PET, an image in 1/cm at 511 keV on any grid, or its file.
        normalisation: for PET, a sinogram of 1 / efficiency, or its file. 0 marks a dead bin.
        background: for PET, a sinogram of the expected randoms and scatter in counts, or its file.
        resolution: for PET, the FWHM in mm of a Gaussian blur of the image: one, or `(z, y, x)`.
        scatter: `"auto"` models X-ray scatter, from the data, the spectrum and the geometry.
        anti_scatter_grid, beam_size: for `scatter`, in place of each scan's own.
        skip: the corrections to leave out: `"all"`, or any of `"pixels"`, `"zingers"`, `"drift"`,
            `"air"`, `"axis"`, `"roll"`, `"sense"`, `"rings"`, `"counts"`, `"surroundings"` and
            `"outline"`.

    Returns:
        The model, the data that it predicts, and their mask.
    """
    scans = [scans] if isinstance(scans, Scan) else list(scans)
    if not scans:
        raise ValueError("scans must hold at least one scan, got none")
    collimation = {"anti_scatter_grid": anti_scatter_grid, "beam_size": beam_size}
    scans = with_scatter_settings(scans, scatter, **collimation)
    first, pet = scans[0], (attenuation_map, normalisation, background, resolution)
    skipped = skipped_steps(skip)
    with recording() as said:
        materials = parse_materials(materials or first.materials)
        if (asked := grid or first.grid) is None:
            raise ValueError("the scan does not say where the object is, so it needs a grid")
        for scan in scans:
            require_finite("the unmasked data", ones_where_masked(scan, scan.data))
            if len(scans) > 1 or materials or calibrations:
                scan._require_xray("a model with materials, calibrations or several scans")
            if "pixel size" in scan.notes:
                warn(f"{scan._label}: the pixel size is {scan.notes['pixel size']}")
        if scatter is not None:
            require_scatter_inputs(scatter, scans, asked, calibrations)
        if first.template is not None:
            model, live = emission_model(first, asked, *pet, projector)
            counts = first.data if noise == "gaussian" else without_negatives(first)
            measured = Measurement(model, counts, live)
            measured.bin_names = ["counts"]
        elif any(option is not None for option in pet):
            raise ValueError(
                "attenuation_map, normalisation, background and resolution need a PET sinogram, "
                f"but {first._label} is an X-ray scan"
            )
        else:
            settings = materials, grid, calibrations, projector, skipped
            given, fit, corrections = xray_fit(scans, *settings, scatter)
            measured = Measurement(*given)
            measured._fit, measured.corrections, measured._dicom = fit, corrections, first._dicom
            measured.materials, measured.bin_names = materials, _bin_names(scans)
            measured.notes = _notes(scans, materials)
            measured._settings = tomosynthesis_settings(measured.model, materials)
            # A calibration's background holds scatter.
            has_scatter = scatter is not None or bool(calibrations)
            warn_of_assumptions(first, measured._settings, materials, has_scatter=has_scatter)
    measured.warnings = list(dict.fromkeys([*(w for s in scans for w in s._warnings), *said]))
    measured.options = {"noise": noise} if noise else {}
    if len(materials) > len(measured.bin_names):
        # The data alone cannot tell so many materials apart.
        measured.options = {**measured.options, "constraint": "simplex"}
    measured._model_options = {"skip": sorted(skipped)} if skipped else {}
    if scatter is not None:
        measured._model_options = {**measured._model_options, "scatter": scatter}
    if resolution is not None:
        fwhm = per_axis("resolution", resolution, 3).tolist()
        measured._model_options = {**measured._model_options, "resolution": fwhm}
        measured.notes = {"resolution (mm FWHM)": fwhm}
    return measured


def _bin_names(scans: Sequence[Scan]) -> list[str]:
    names = []
    for number, scan in enumerate(scans, start=1):
        detail = (
            f", {scan.tube.kvp:g} kV" if scan.tube else f", {scan.path.name}" if scan.path else ""
        )
        name = f"scan {number}{detail}"
        names += [name] if scan.bins == 1 else [f"{name}, bin {i + 1}" for i in range(scan.bins)]
    return names


def _notes(scans: Sequence[Scan], materials: Sequence[Material]) -> dict[str, Any]:
    notes: dict[str, Any] = {"densities (g/cm3)": {m.name: m.density for m in materials}}
    for number, scan in enumerate(scans, start=1):
        facts = {"data": f"{scan.quantity}, {tuple(scan.data.shape)}", "detector": scan.detector}
        notes[f"scan {number}"] = facts | {"tube": scan.tube and str(scan.tube), **scan.notes}
    return notes
