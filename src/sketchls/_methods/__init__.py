"""The methods, one to a file. Each sees only a `Problem`, and names no array library."""

from collections.abc import Callable
from typing import TypeAlias

from sketchls._methods import iterative_sketching
from sketchls._methods.fossils import fossils
from sketchls._methods.one_shot import direct, sketch_and_solve
from sketchls._methods.outcome import Outcome
from sketchls._methods.sketch_and_apply import sketch_and_apply
from sketchls._methods.sketch_and_precondition import sketch_and_precondition
from sketchls._methods.spir import spir
from sketchls._monitor import Monitor
from sketchls._problem import Problem
from sketchls._typing import Array

__all__ = ["METHODS"]

Method: TypeAlias = Callable[[Problem, Array, Monitor], Outcome]
"""Improves a starting x. Raises `UnluckySketch` if the preconditioner is not up to it."""

METHODS: dict[str, Method] = {
    "auto": spir,  # on whichever factor the plan chose
    "spir": spir,
    "fossils": fossils,
    "iterative_sketching": iterative_sketching.basic,
    "iterative_sketching_damping": iterative_sketching.with_damping,
    "iterative_sketching_momentum": iterative_sketching.with_momentum,
    "sketch_and_precondition": sketch_and_precondition,
    "sketch_and_apply": sketch_and_apply,
    "sketch_and_solve": sketch_and_solve,
    "direct": direct,
}
