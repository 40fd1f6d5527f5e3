"""Holding a call against the signature that the installed CuPy gives it."""

import inspect
import re
from functools import cache

import cupy


def check_call(real, *args, **kwargs):
    """Raise TypeError unless CuPy's own function, method or class would accept these arguments."""
    if isinstance(real, cupy.ufunc):
        if len(args) != real.nin or not kwargs.keys() <= {"out", "dtype", "casting"}:
            raise TypeError(f"wrong arguments for the ufunc {real.name}")
    else:
        _signature(real).bind(*args, **kwargs)


@cache
def _signature(real):
    try:
        return inspect.signature(real)
    except ValueError:
        # Cython puts it in the docstring's first line, with C types before some of the names.
        parameters = re.match(r"[\w.]+\((.*)\)", real.__doc__)[1]
        return inspect.signature(eval(f"lambda {re.sub(r'[A-Za-z_]+ (?=[A-Za-z_])', '', parameters)}: None"))
