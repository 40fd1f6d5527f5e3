"""Checks on the arguments that steer the solver."""

from typing import Any

from sketchls._inputs import count, flag, fraction
from sketchls._solver.iteration import Monitor
from sketchls._solver.methods import METHODS, Method


def method_named(name: Any, sketch: Any = None, x0: Any = None) -> Method:
    """Return the method, which must have a use for `sketch` and `x0` if they are given."""
    if not isinstance(name, str) or name not in METHODS:
        kind = ValueError if isinstance(name, str) else TypeError
        raise kind(f"method is {name!r}. Choose from {', '.join(map(repr, METHODS))}.")
    if x0 is not None and METHODS[name].is_one_shot:
        raise ValueError(f"x0 was given, but method={name!r} does not iterate. Drop x0, or use 'auto'.")
    if sketch is not None and not METHODS[name].uses_sketch:
        raise ValueError(f"sketch was given, but method={name!r} uses none. Drop sketch, or choose another method.")
    return METHODS[name]


def monitor_for(tol: Any, max_iter: Any, callback: Any, progress: Any) -> Monitor:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}. Pass a function of x, or None.")
    return Monitor(fraction(tol, "tol"), count(max_iter, "max_iter", 0), callback, flag(progress, "progress"))
