"""Checks on the arguments that are not arrays."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from sketchls._methods import METHODS
from sketchls._typing import Seed


def count(value: Any, name: str, least: int) -> int | None:
    """None, or an integer that is at least `least`."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}. Pass an integer, or None to have it chosen.")
    if int(value) < least:
        raise ValueError(f"{name} is {value}. Pass {least} or more, or None to have it chosen.")
    return int(value)


def fraction(value: Any, name: str) -> float | None:
    """None, or a relative size in [0, 1)."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}. Pass a number, or None for the default.")
    if not (math.isfinite(value) and 0 <= float(value) < 1):
        raise ValueError(f"{name} is {value}. It is relative: pass a number from 0 to below 1, or None.")
    return float(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}. Pass True or False.")
    return bool(value)


def seed_of(rng: Seed) -> int:
    """The 64-bit seed from which S is drawn. NumPy's global state is never used."""
    return _seed_of_integer(rng) if type(rng) is int else _draw_seed(rng)


def _draw_seed(rng: Seed) -> int:
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"rng is {rng!r}. Pass an integer that is zero or more, a numpy Generator, or None.") from error
    return int(generator.integers(2**64, dtype=np.uint64))


_seed_of_integer = lru_cache(_draw_seed)  # making a generator takes as long as a small solve's arithmetic


@dataclass(frozen=True)
class Options:
    """How to solve, as opposed to what."""

    method: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    x0: Any = None
    callback: Callable[[Any], object] | None = None
    progress: bool = False

    @property
    def iteration_limit(self) -> int:
        return 500 if self.max_iter is None else self.max_iter

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in METHODS:
            kind = ValueError if isinstance(self.method, str) else TypeError
            raise kind(f"method is {self.method!r}. Choose from {', '.join(map(repr, METHODS))}.")
        fraction(self.tol, "tol")
        count(self.max_iter, "max_iter", 0)
        flag(self.progress, "progress")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback is {self.callback!r}. Pass a function of x, or None.")
        if self.x0 is not None and self.method in ("direct", "sketch_and_solve"):
            raise ValueError(f"x0 was given, but method={self.method!r} does not iterate. Drop x0, or use 'auto'.")
