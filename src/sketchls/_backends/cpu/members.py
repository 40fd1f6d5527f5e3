"""Whether many fits on the CPU are worth a kernel."""

import numpy as np

from sketchls._backends.cpu import compiler
from sketchls._backends.cpu.interrupts import deferred_interrupt
from sketchls._backends.members import Fits, Members, Rules, is_too_wide, tallest_first
from sketchls._common import Host

PATIENCE = 0.25
"""Members that the careful way would finish in these seconds wait for no compiler."""

# Its seconds for each member, each column, each entry, and each product of a QR factorization
_FOR_A_MEMBER = 3e-6
_FOR_A_COLUMN = 2e-6
_FOR_AN_ENTRY = 3e-8
_FOR_A_PRODUCT = 1e-9


def fit_members(members: Members, rules: Rules, which: Host | None, fits: Fits, threads: int) -> None:
    """Do `Backend.fit_members`, if the members are many enough."""
    which = tallest_first(members, which)
    which = np.arange(members.count) if which is None else which
    n = members.n
    entries = max(int(members.heights[which].sum()), n * len(which)) * (n + members.k)
    seconds = (_FOR_A_MEMBER + _FOR_A_COLUMN * n) * len(which) + (_FOR_AN_ENTRY + _FOR_A_PRODUCT * n) * entries
    if seconds <= PATIENCE or is_too_wide(members, rules) or not compiler.is_available():
        return
    with deferred_interrupt():
        from sketchls._backends.cpu.compiled.members import fit

    fit(members, rules, which, fits, threads)
