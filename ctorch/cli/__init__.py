"""The `ctorch` command.

Each command is a module of this package with `add_arguments(parser)` and `run(args)`. It imports
torch only inside `run`, so that `--help` and usage errors answer at once.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from ctorch import __version__

__all__ = ["main"]

_COMMANDS = {
    "demo": "simulate and reconstruct a breast tomosynthesis scan",
    "simulate": "make a scan file from a phantom or from your own maps",
    "reconstruct": "reconstruct material maps, attenuation or activity from scan files",
    "calibrate": "fit the spectrum, background and air level of a scanner",
    "info": "show versions, kernels and devices",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 1 on error, 2 on misuse, 130 if interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    args = _parser(words[0] if words else None).parse_args(words)
    args.words = words
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return args.run(args) or 0
    except KeyboardInterrupt:
        print("ctorch: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("CTORCH_TRACEBACK"):
            raise
        print(f"ctorch: error: {_explain(error)}", file=sys.stderr)
        return 1


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ctorch",
        description="Differentiable polyenergetic tomography. Lengths are in mm, energies in keV.",
        epilog="`ctorch COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"ctorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        # No abbreviations: a later option could make one that a script relies on ambiguous.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = import_module(f"ctorch.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError | MemoryError | ImportError | NotImplementedError):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error} (CTORCH_TRACEBACK=1 shows where)"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"ctorch: warning: {message}", file=sys.stderr)
