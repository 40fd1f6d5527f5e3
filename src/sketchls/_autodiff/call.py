"""A call to `solve`, split into the arrays that a library may be following and the options that it is not."""

import copy
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from sketchls._fit.fit import Fit
from sketchls._fit.fitter import Fitter
from sketchls._inputs import Operand, read_together
from sketchls._solution import Solution
from sketchls._solver.iteration import Monitor
from sketchls._solver.methods import ONE_SKETCH, Method


class Inputs(NamedTuple):
    """The arguments of `solve` that may be arrays; or something for each of them, such as its gradient."""

    A: Any
    b: Any
    weights: Any = None
    ridge: Any = 0.0
    x0: Any = None

    def split(self, kind: type) -> tuple["Inputs", "Inputs"]:
        """Return the inputs that are of this type, and those that are not. Each has None in the other's places."""
        matching = Inputs(*(x if isinstance(x, kind) else None for x in self))
        others = Inputs(*(None if isinstance(x, kind) else x for x in self))
        return matching, others

    def joined(self, others: "Inputs") -> "Inputs":
        """Return the inputs whole again, after `split`."""
        return Inputs(*(other if x is None else x for x, other in zip(self, others, strict=True)))

    def paired(self, name: str) -> "Inputs":
        """Return the inputs, with the rows of a lazy A, b and weights paired for good: see `read_together`."""
        A, b, weights, _ = read_together(self.A, self.b, self.weights, name=name)
        return self._replace(A=A, b=b, weights=weights)


@dataclass(frozen=True)
class Call:
    method: Method
    monitor: Monitor
    """An unused one, of which each run takes a copy."""
    seed: int
    rcond: float | None
    sketch: Any = None
    intercept: bool = False
    name: str = "A"
    warn_of_rank: bool = True

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.name, *Inputs._fields[1:]

    def fitter(self, inputs: Inputs) -> Fitter:
        """Return the fitter for these inputs. It factors nothing until it is used."""
        return Fitter(
            Operand.of(inputs.A, self.name).strict(),  # A weight's gradient needs its row, even at zero.
            intercept=self.intercept,
            weights=inputs.weights,
            rcond=self.rcond,
            sketch=self.sketch,
            rng=self.seed,
        )

    def run(self, fitter: Fitter, inputs: Inputs) -> tuple[Solution, Fit]:
        """Return the solution, and the fit behind it."""
        monitor = copy.copy(self.monitor)
        monitor.history = []
        return fitter.solve(inputs.b, self.method, inputs.ridge, inputs.x0, monitor, warn_of_rank=self.warn_of_rank)

    def check_differentiable(self, inputs: Inputs, wanted: Inputs) -> None:
        """Refuse, before any work is done, the derivatives that are not built."""
        if self.method is ONE_SKETCH:
            raise ValueError(
                f"method={self.method.name!r} does not give the minimiser, whose gradient is the one that sketchls "
                "computes. Use method='auto'."
            )
        if wanted.ridge and math.prod(inputs.ridge.shape) != 1:
            raise NotImplementedError(
                f"ridge has shape {tuple(inputs.ridge.shape)}, but only a scalar ridge has a gradient. For a penalty "
                f"‖Lx‖², stack L under {self.name} and zeros under b."
            )


def second_derivatives() -> NotImplementedError:
    """Return the error for a derivative of a gradient."""
    return NotImplementedError(
        "sketchls has first derivatives only, in reverse mode. For second derivatives, solve by the library's own QR."
    )
