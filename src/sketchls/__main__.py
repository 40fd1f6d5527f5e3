"""`python -m sketchls`: race NumPy and the normal equations, or check a GPU."""

import argparse
from collections.abc import Sequence

from sketchls._cli.gpu import report_on_gpu
from sketchls._cli.race import race


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m sketchls",
        description="Race numpy.linalg.lstsq and the normal equations, on an easy problem and an ill-conditioned one. "
        "On a GPU, verify the answers and race gels.",
    )
    parser.add_argument("--rows", type=int, default=200_000, metavar="M", help="default: %(default)s")
    parser.add_argument("--cols", type=int, default=400, metavar="N", help="default: %(default)s")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu", help="default: %(default)s")
    options = parser.parse_args(arguments)
    if not 1 <= options.cols <= options.rows:
        parser.error(f"--rows is {options.rows} and --cols is {options.cols}. Pass 1 <= N <= M.")
    try:
        if options.device == "cpu":
            race(options.rows, options.cols)
        elif not report_on_gpu(options.rows, options.cols):
            parser.exit(1, f"{parser.prog}: a check failed. Please report the output above.\n")
    except (ImportError, MemoryError, RuntimeError) as error:
        parser.exit(1, f"{parser.prog}: {error}\n")


if __name__ == "__main__":
    main()
