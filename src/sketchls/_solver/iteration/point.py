"""An iterate, with what is known about its accuracy."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sketchls._common import Array, Host, cached
from sketchls._common.acceptance import SLACK
from sketchls._solver.factor import Preconditioner
from sketchls._solver.iteration.certificate import forward_level, karlson_walden


@dataclass(frozen=True)
class Point:
    """An x with a bound on its backward error. Norms are for each column, with unit columns in A, and on the host."""

    x: Array
    defect: Host
    """‖MᴴAᴴr‖, which is ‖r − r⋆‖ to within the distortion."""
    x_norm: Host
    r_norm: Host
    misfit: Host
    """‖r‖ without the penalty's part."""
    size: Host
    """See `problem_size`."""
    M: Preconditioner
    u: float
    """The unit roundoff of the result."""

    @cached
    def bound(self) -> Host:
        """An upper bound on `backward_error` that costs nothing."""
        return self.defect / self.size

    @property
    def backward_error(self) -> Host:
        return self.bound

    @property
    def is_forward_stable(self) -> Host:
        """Whether each column is as near the solution as a forward stable method has to be."""
        # As κu nears 1, Wedin's bound comes to allow anything, divergence included. So it may allow at most ‖r‖/4.
        rho = min(1.0, 0.25 / (SLACK * self.u * self.M.cond))
        return self.defect <= SLACK * forward_level(self.M, self.u, self.x_norm, self.r_norm, rho)


@dataclass(frozen=True)
class FreshPoint(Point):
    """An x whose residual r has just been formed from A and b."""

    G: Array
    """The gradient Aᴴr."""
    c: Array
    """MᴴAᴴr."""

    @property
    def backward_error(self) -> Host:
        return self._estimate

    def with_columns_of(self, other: Self, chosen: Host) -> Self:
        """Return this point, with the chosen right-hand sides as they are in another."""
        backend = self.M.backend
        on_device = backend.from_host(chosen.astype(float)) > 0
        return replace(
            self,
            x=backend.xp.where(on_device, other.x, self.x),
            G=backend.xp.where(on_device, other.G, self.G),
            c=backend.xp.where(on_device, other.c, self.c),
            defect=np.where(chosen, other.defect, self.defect),
            x_norm=np.where(chosen, other.x_norm, self.x_norm),
            r_norm=np.where(chosen, other.r_norm, self.r_norm),
            misfit=np.where(chosen, other.misfit, self.misfit),
            size=np.where(chosen, other.size, self.size),
        )

    @cached
    def _estimate(self) -> Host:
        return karlson_walden(self.M, self.G, self.defect, self.r_norm, self.size, self.u)
