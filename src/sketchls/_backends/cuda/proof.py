"""A kernel proves itself before its first use, since no test can cover every card, driver and compiler.

Each program, which is a file with its settings, is compiled and given a small `Trial` once on each device. If one
fails, no program of that file runs on that device again. A trial cannot see a rare race, nor a fault that needs a large
array.
"""

import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

from sketchls._backends.cuda.launch import Kernel
from sketchls._backends.cuda.runtime import is_lack_of_memory
from sketchls._backends.cuda.signature import Settings
from sketchls._common import warn

Trial: TypeAlias = Callable[..., bool]
"""Takes CuPy and further arguments, runs one program on a small case, and returns whether NumPy agrees."""

proven: set[tuple[str, Settings, int]] = set()
"""The programs that have passed, each with the number of its device."""
flaws: dict[tuple[str, int], str] = {}
"""What went wrong, for each file and device where something has."""

_REPORT = "Please report this, with the output of `python -m sketchls --device cuda`."
_one_at_a_time = threading.RLock()  # Threads that meet one flaw together must not each warn of it.


def trusts(cupy: ModuleType, kernel: Kernel, trial: Trial, *args: Any) -> bool:
    """Return whether the kernel may run on the current device. If not, the caller does without it.

    `trial(cupy, *args)` must launch the same program as `kernel`. The first refusal of a file comes with a warning.
    """
    place = (kernel.file, cupy.cuda.runtime.getDevice())
    with _one_at_a_time:
        if place in flaws:
            return False
        flaw = _flaw(cupy, kernel, trial, args)
    if flaw is not None:
        warn(f"{flaw} sketchls does without it, which is as accurate but slower. {_REPORT}", RuntimeWarning)
    return flaw is None


def require(cupy: ModuleType, kernel: Kernel, trial: Trial, *args: Any, remedy: str) -> None:
    """Raise `RuntimeError` where `trusts` would refuse. This is for a kernel that nothing can replace."""
    place = (kernel.file, cupy.cuda.runtime.getDevice())
    with _one_at_a_time:
        flaw = flaws.get(place) or _flaw(cupy, kernel, trial, args)
    if flaw is not None:
        raise RuntimeError(f"{flaw} {remedy} {_REPORT}")


def _flaw(cupy: ModuleType, kernel: Kernel, trial: Trial, args: tuple[Any, ...]) -> str | None:
    """Run the trial, unless the program has passed it already. Record and return what went wrong, if anything."""
    device = cupy.cuda.runtime.getDevice()
    program = (kernel.file, kernel.settings, device)
    if program in proven:
        return None
    try:
        if trial(cupy, *args):
            proven.add(program)
            return None
        failure = "got a small test wrong"
    except cupy.cuda.compiler.CompileException as error:
        failure = f"did not compile ({_gist(error)})"
    except RuntimeError as error:
        if is_lack_of_memory(error):  # That says nothing of the kernel, which may be tried again.
            raise
        failure = f"did not run ({_gist(error)})"
    flaw = flaws[kernel.file, device] = f"On GPU {device}, the CUDA kernel in {kernel.file} {failure}."
    return flaw


def _gist(error: Exception) -> str:
    """Return the line of a message that names the error. A compiler's log is long, and may start with warnings."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return next((line for line in lines if "error" in line.lower()), lines[0]).strip()
