"""`python -m sketchls --device cuda`: a report on one card, in Markdown."""

import numpy as np

from sketchls._cli.gpu_check import check, check_kernels
from sketchls._cli.gpu_race import KINDS, race
from sketchls._cli.gpu_steps import time_host, time_steps
from sketchls._cli.report import introduce


def report_on_gpu(m: int, n: int) -> bool:
    """Print the report for the current device, with times at this size. Return whether every answer was right."""
    backend = introduce()
    passed = check(backend, m, n)
    if passed:  # The time of a wrong answer means nothing.
        for dtype, cond in KINDS:
            passed &= race(backend, m, n, dtype, cond)
        for name in ("float64", "float32"):
            time_steps(backend, m, n, np.dtype(name))
        time_host(backend)
    passed &= check_kernels(backend)  # This comes last, since each size has programs of its own.
    print("\nAll checks passed." if passed else "\nFAILED.")
    return passed
