"""Checks on the arguments that are not arrays."""

import math
import numbers
from functools import lru_cache
from typing import Any

import numpy as np

from sketchls._common import Seed


def count(value: Any, name: str, least: int) -> int | None:
    """Return None, or an integer that is at least `least`."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}. Pass an integer, or None to have it chosen.")
    if int(value) < least:
        raise ValueError(f"{name} is {value}. Pass {least} or more, or None to have it chosen.")
    return int(value)


def fraction(value: Any, name: str) -> float | None:
    """Return None, or a relative size in [0, 1)."""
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
    """Return the 64-bit seed from which S is drawn. NumPy's global state is never used."""
    return _seed_of_integer(rng) if type(rng) is int else _draw_seed(rng)


def _draw_seed(rng: Seed) -> int:
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"rng is {rng!r}. Pass an integer that is zero or more, a numpy Generator, or None.") from error
    return int(generator.integers(2**64, dtype=np.uint64))


_seed_of_integer = lru_cache(_draw_seed)  # Making a generator takes as long as a small solve's arithmetic.
