"""What every study shares: `--out DIR`, `--quick`, and `results.json`.

A study defines `main(argv=None)` and returns its results, so a test can call it in-process.
"""

import argparse
import json
import math
import os
import statistics
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any


def parser(description: str | None) -> argparse.ArgumentParser:
    """The common flags; a study may add its own."""
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--out", type=_folder, required=True, help="folder for the results")
    flags.add_argument("--quick", action="store_true", help="a small form that takes seconds")
    return flags


def save_results(out: Path, results: Mapping[str, Any]) -> dict[str, Any]:
    """Write `results.json`, and return what it holds. NaN and infinity are written as null."""
    text = json.dumps(_plain(results), indent=2, ensure_ascii=False)
    (out / "results.json").write_text(text + "\n", encoding="utf-8")
    return json.loads(text)


def spread(values: Iterable[float]) -> dict[str, float]:
    values = list(values)
    return {"median": statistics.median(values), "least": min(values), "most": max(values)}


def public_data(name: str) -> Path:
    """A folder or file of the public data sets, which lie in `CTORCH_DATA`."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    path = Path(os.environ.get("CTORCH_DATA", default)) / name
    if not path.exists():
        raise SystemExit(f"no public data at {path}; set CTORCH_DATA to their folder")
    return path


def _folder(text: str) -> Path:
    try:
        Path(text).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise argparse.ArgumentTypeError(
            f"cannot make the folder {text}: {error.strerror}"
        ) from None
    return Path(text)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
