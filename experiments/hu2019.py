"""Hu, "Matrix Computations and Optimization for Spectral Computed Tomography" (2019).

Chapters: 2 filtered backprojection and ART; 3 interior point on the simplex; 4 Gauss-Newton with
the Kronecker preconditioner; 5 the linearised problem with FISTA; 6 the two-step and coupled
methods; k-edge, which is not in the thesis, iodine and gadolinium with the default settings.

Chapters 3 to 6 write TensorBoard runs to `runs/` in the output folder.
"""

import _study
from spectral_ct import chapter2, chapter3, chapter4, chapter5, chapter6, k_edge
from spectral_ct.scenes import timed

CHAPTERS = {
    "2": chapter2,
    "3": chapter3,
    "4": chapter4,
    "5": chapter5,
    "6": chapter6,
    "k-edge": k_edge,
}


def main(argv=None):
    flags = _study.parser(__doc__)
    flags.add_argument(
        "--chapter", nargs="+", choices=CHAPTERS, default=CHAPTERS, help="default: all"
    )
    args = flags.parse_args(argv)
    results = {}
    for name in args.chapter:
        figures, seconds = timed(CHAPTERS[name].run, args.out, args.quick)
        results[name] = figures | {"cpu_seconds": seconds}
        print(f"Chapter {name}")
        for key, value in results[name].items():
            print(f"  {key}: {_brief(value)}", flush=True)
    return _study.save_results(args.out, results)


def _brief(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list) and len(value) > 6:
        return f"[{_brief(value[0])}, …, {_brief(value[-1])}]"
    if isinstance(value, list):
        return "[" + ", ".join(map(_brief, value)) + "]"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    main()
