"""The methods, one to a file, and the table of their properties. Each sees only a `Problem`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from sketchls._solver.iteration import Iterate
from sketchls._solver.methods import iterative_sketching
from sketchls._solver.methods.fossils import fossils
from sketchls._solver.methods.one_shot import direct, sketch_and_solve
from sketchls._solver.methods.sketch_and_apply import sketch_and_apply
from sketchls._solver.methods.sketch_and_precondition import sketch_and_precondition
from sketchls._solver.methods.spir import spir
from sketchls._solver.routes import BY_GRAM, BY_QR, Plan, Route, SketchWishes, first_sketch, quickest_of_all

MethodName: TypeAlias = Literal[
    "auto",
    "spir",
    "fossils",
    "iterative_sketching",
    "iterative_sketching_damping",
    "iterative_sketching_momentum",
    "sketch_and_precondition",
    "sketch_and_apply",
    "sketch_and_solve",
    "direct",
    "gram",
]

_AS_IN_THE_PAPER = SketchWishes()
_FOR_CONJUGATE_GRADIENTS = SketchWishes(nnz=4, refines=True)
_OF_DEFAULT_SIZE = SketchWishes(tuned_size=False)


@dataclass(frozen=True)
class Method:
    name: MethodName
    iterate: Iterate | None
    """None leaves the iteration to the route, whose name is then reported."""
    wishes: SketchWishes = _AS_IN_THE_PAPER
    first_route: Callable[[Plan], Route] = first_sketch
    can_reuse: Callable[[Route], bool] = lambda route: route.serves_any_method
    """Whether the factor that a route has left will do instead."""
    uses_sketch: bool = True
    is_one_shot: bool = False
    """Whether it stops at the solution of the problem that was factored."""


METHODS: dict[str, Method] = {
    method.name: method
    for method in [
        Method("auto", None, _FOR_CONJUGATE_GRADIENTS, quickest_of_all, can_reuse=lambda route: True),
        Method("spir", spir, _FOR_CONJUGATE_GRADIENTS),
        Method("fossils", fossils, SketchWishes(refines=True)),
        Method("iterative_sketching", iterative_sketching.basic, SketchWishes(paper_size=(6 + 4 * math.sqrt(2), 20))),
        Method("iterative_sketching_damping", iterative_sketching.with_damping, SketchWishes(paper_size=(2, 4))),
        Method("iterative_sketching_momentum", iterative_sketching.with_momentum, SketchWishes(paper_size=(1, 4))),
        Method("sketch_and_precondition", sketch_and_precondition),
        Method("sketch_and_apply", sketch_and_apply, _OF_DEFAULT_SIZE),
        Method("sketch_and_solve", sketch_and_solve, _OF_DEFAULT_SIZE, is_one_shot=True),
        # Q is not kept, so even a Householder factor is of no use for another b.
        Method(
            "direct",
            direct,
            first_route=lambda plan: BY_QR,
            can_reuse=lambda route: False,
            uses_sketch=False,
            is_one_shot=True,
        ),
        Method(
            "gram",
            None,
            _FOR_CONJUGATE_GRADIENTS,
            first_route=lambda plan: BY_GRAM,
            can_reuse=lambda route: route == BY_GRAM,
            uses_sketch=False,
        ),
    ]
}
AUTO = METHODS["auto"]
HOUSEHOLDER = METHODS["direct"]
ONE_SKETCH = METHODS["sketch_and_solve"]
EXACT = replace(HOUSEHOLDER, name="auto", iterate=None, is_one_shot=False)
"""What "auto" does with A's own factor, for a caller that needs that factor anyway."""
