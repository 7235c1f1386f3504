"""Values on the command line, checked while it is parsed."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctorch.geometry import Grid
    from ctorch.io import Tube

FORMATS = {"nifti": "maps.nii.gz", "tiff": "maps.tif", "interfile": "maps.hv"}


def _checked(convert: Callable[[str], Any], good: Callable[[Any], bool], need: str) -> Any:
    def parse(text: str) -> Any:
        try:
            if math.isfinite(value := convert(text)) and good(value):
                return value
        except ValueError:
            pass
        raise ArgumentTypeError(f"must be {need}, got {text!r}")

    return parse


number = _checked(float, lambda _: True, "a number")
positive = _checked(float, lambda value: value > 0, "a positive number")
nonnegative = _checked(float, lambda value: value >= 0, "zero or a positive number")
count = _checked(int, lambda value: value > 0, "a positive whole number")
whole = _checked(int, lambda value: 0 <= value < 2**63, "zero or a positive whole number")


def or_words(parse: Callable[[str], Any], *words: str) -> Callable[[str], Any]:
    def parse_either(text: str) -> Any:
        try:
            return text if text in words else parse(text)
        except ArgumentTypeError as error:
            raise ArgumentTypeError(f"{error}; or one of {', '.join(words)}") from None

    return parse_either


def span(text: str) -> slice:
    """`START:STOP` or `START:STOP:STEP`, as in Python; each may be left out."""
    if not re.fullmatch(r"[0-9]*:[0-9]*(:[1-9][0-9]*)?", text):
        raise ArgumentTypeError(f"must be START:STOP or START:STOP:STEP, got {text!r}")
    return slice(*(int(part) if part else None for part in text.split(":")))


def layer(text: str) -> tuple[str, float]:
    name, equals, thickness = text.rpartition("=")
    if not equals:
        raise ArgumentTypeError(f"must be MATERIAL=MM, as in Al=0.5, got {text!r}")
    return name, nonnegative(thickness)


def add_tube_arguments(add: Callable[..., Any]) -> None:
    add("--kvp", type=positive, help="tube voltage")
    add("--anode", help="W, Mo, Rh, ...")
    add(
        "--filter",
        nargs="+",
        action="extend",
        type=layer,
        metavar="Al=MM",
        help="all of the filters",
    )
    add("--detector", choices=("integrating", "counting"))


def tube(args: Namespace, known: "Tube | None") -> "Tube | None":
    """The file's tube with whatever the flags change; None if neither gives a voltage."""
    from ctorch.io import Tube

    if args.kvp is None and known is None:
        return None
    filters: dict[str, float] = {}
    for name, thickness in args.filter or ():
        filters[name] = filters.get(name, 0.0) + thickness
    known = known or Tube(kvp=args.kvp)
    return replace(
        known,
        kvp=args.kvp or known.kvp,
        anode=args.anode or known.anode,
        filters=filters or known.filters,
    )


def material(text: str) -> Any:
    """`NAME`, `NAME:DENSITY`, or `TABLE:DENSITY` with a file of attenuation coefficients."""
    from ctorch import io, physics

    given = re.fullmatch(r"(.+):([-+0-9.e]+)", text)
    name, density = (given[1], float(given[2])) if given else (text, None)
    if not (Path(name).suffix and Path(name).is_file()):
        return physics.material(name, density)
    if density is None:
        raise ValueError(f"a table needs its material's density in g/cm³, as in {name}:1.19")
    return io.read_attenuation(name, density=density)


def add_output_arguments(parser: ArgumentParser, *, default: str | None = None) -> None:
    """The options of every command that solves and writes a folder of results."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out",
        type=Path,
        required=default is None,
        default=default,
        metavar="DIR",
        help="folder for the results" + (f" (default: {default})" if default else ""),
    )
    group.add_argument(
        "--format", nargs="+", action="extend", default=[], choices=FORMATS, help="besides maps.h5"
    )
    group.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    group.add_argument(
        "--resume", action="store_true", help="continue from the folder's checkpoint, if it has one"
    )
    group.add_argument(
        "--checkpoint-every", type=nonnegative, default=60.0, metavar="SECONDS", help="default: 60"
    )
    group.add_argument("--quiet", action="store_true", help="show only warnings and errors")


def refuse(args: Namespace, add_arguments: Callable[[Any], None], subject: str) -> None:
    """Raise if any option of a group that does not apply was given, rather than ignore it."""
    add_arguments(group := ArgumentParser(add_help=False))
    for name, default in vars(group.parse_args([])).items():
        if getattr(args, name) != default:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {subject}")


def chosen_grid(args: Namespace, own: "Grid | None") -> "Grid":
    """Of shape and voxel size, one alone divides the scan's own box anew."""
    from ctorch._checks import per_axis
    from ctorch.geometry import Grid

    ndim = 3 if own is None else own.ndim
    shape, size, center = (
        None if values is None else per_axis(flag, values[0] if len(values) == 1 else values, ndim)
        for flag, values in (
            ("--shape", args.shape),
            ("--voxel-size", args.voxel_size),
            ("--center", args.center),
        )
    )
    if own is None:
        if shape is None or size is None or center is None:
            raise ValueError(
                "the scan does not say where the object is: give --shape, --voxel-size and "
                "--center, or a [grid] in its description"
            )
        return Grid(shape.long().tolist(), size.tolist(), center.tolist())
    if shape is None and size is not None:
        shape = (size.new_tensor(own.extent) / size).round().clamp(1, 1e15)
    grid = own if shape is None else own.resampled(shape.long().tolist())
    spacing = grid.spacing if size is None else size.tolist()
    return Grid(grid.shape, spacing, grid.center if center is None else center.tolist())
