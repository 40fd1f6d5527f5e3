"""A preconditioned least-squares problem: all that a method may know."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sketchls._backends import Backend
from sketchls._cached import cached
from sketchls._certificate import karlson_walden, problem_size
from sketchls._matrices import Matrix
from sketchls._penalty import Penalty
from sketchls._preconditioner import Preconditioner
from sketchls._typing import Array, Host, Tall


class Residual(NamedTuple):
    """A vector as long as the stacked matrix [A; L] is tall."""

    data: Tall | None
    penalty: Array | None


@dataclass(frozen=True)
class Point:
    """An iterate, with what a fresh pass over A shows about it. Norms are per column, and on the host."""

    x: Array
    G: Array
    """The gradient Aᴴr."""
    c: Array
    """MᴴAᴴr."""
    defect: Host
    """‖c‖, which is ‖r − r⋆‖ to within the distortion."""
    x_norm: Host
    r_norm: Host
    misfit: Host
    """‖r‖ without the penalty's part."""
    size: Host
    """See `problem_size`."""
    M: Preconditioner
    u: float

    @cached
    def bound(self) -> Host:
        """An upper bound on `backward_error` that costs nothing."""
        return self.defect / self.size

    @cached
    def backward_error(self) -> Host:
        return karlson_walden(self.M, self.G, self.defect, self.r_norm, self.size, self.u)


@dataclass(frozen=True)
class Problem:
    """Minimise ‖B − AX‖² + ‖LX‖² − 2·Re tr(CᴴX), column by column, with the preconditioner M.

    Methods treat [A; L] as the matrix. A tall problem has no C; the dual of a wide one has C and no B.
    """

    A: Matrix
    B: Tall | None
    C: Array | None
    penalty: Penalty | None
    M: Preconditioner
    b_norm: Host
    u: float
    """The unit roundoff of the result, which may be less precise than the arithmetic."""

    @property
    def backend(self) -> Backend:
        return self.A.backend

    def size(self, x_norm: Host) -> Host:
        return problem_size(self.M, x_norm, self.b_norm)

    def forward_level(self, x_norm: Host, r_norm: Host, rho: float = 1.0) -> Host:
        """u(‖A‖‖x‖ + ρκ‖r‖). For ρ = 1, Wedin's bound on ‖r − r⋆‖ for a backward stable solver."""
        return self.u * (self.M.largest * x_norm + rho * self.M.cond * r_norm)

    def evaluate(self, x: Array, *also: Array) -> tuple[Point, Host]:
        """One pass over A. The k-vectors `also` share its transfer to the host."""
        backend, M = self.backend, self.M
        if self.C is None:
            x = backend.rounded(x, self.u)  # so that what is certified is what is returned
        G, misfit, squares = self._gradient(x, self.B, None)
        if self.C is not None:
            G = G + self.C
        c = M.apply_adjoint(G)
        norms = backend.fetch(backend.norms(c), M.norms(x), squares, misfit, *also)
        defect, x_norm, (r_norm, misfit) = norms[0], norms[1], np.sqrt(norms[2:4])
        return Point(x, G, c, defect, x_norm, r_norm, misfit, self.size(x_norm), M, self.u), norms[4:]

    def at(self, x: Array) -> Point:
        """One pass over A."""
        return self.evaluate(x)[0]

    def normal(self, p: Array) -> tuple[Array, Array]:
        """MᴴAᴴAMp and ‖AMp‖², in one pass."""
        G, _, squares = self._gradient(-self.M.apply(p), None, None)
        return self.M.apply_adjoint(G), squares

    def subtract(self, r: Residual, x: Array, keep: Array | None = None) -> Residual:
        """r·keep − Ax."""
        if keep is not None:
            r = Residual(*(None if part is None else part * keep for part in r))
        return Residual(self.A.residual(x, r.data), self._penalty_residual(x, r.penalty))

    def correlate(self, r: Residual) -> tuple[Array, Array]:
        """MᴴAᴴr and ‖r‖."""
        origin = self.backend.zeros((self.A.shape[1], len(self.b_norm)), self.M.R.dtype)
        G, _, squares = self._gradient(origin, *r)
        return self.M.apply_adjoint(G), self.backend.xp.sqrt(squares)

    def damped(self, shift: float) -> "Problem":
        """This problem with shift²‖x‖² added, for unit columns. Its own penalty, if any, must be diagonal."""
        M, root = self.M, shift * self.M.scale
        if self.penalty is not None:
            root = self.backend.xp.hypot(root, self.penalty.root)
        smallest = math.hypot(M.smallest, shift)
        M = replace(M, R=M.shifted(shift), largest=math.hypot(M.largest, shift), smallest=smallest)
        return replace(self, penalty=Penalty(self.backend, root), M=M)

    def explicit(self) -> "Problem":
        """A problem whose matrix is AM, formed by triangular solves, and whose M is the identity."""
        backend, M = self.backend, self.M
        dtype = M.R.dtype
        backend.require_memory(
            2 * self.A.local_rows * M.rank * backend.itemsize(dtype),
            "Forming the preconditioned matrix",
            'method="spir" is as accurate and forms nothing as large as A.',
        )

        def times_M(rows: Array) -> Array:
            return backend.adjoint(M.apply_adjoint(backend.adjoint(backend.cast(rows, dtype))))

        ones = backend.zeros((M.rank,), backend.real) + 1
        return replace(
            self,
            A=self.A.map_rows(times_M),
            penalty=self.penalty and Penalty(backend, times_M(self.penalty.dense(dtype))),
            M=Preconditioner(backend, backend.eye(M.rank, dtype), ones, None, 1.0, 1.0, M.distortion, 0.0),
        )

    def _penalty_residual(self, x: Array, b: Array | None) -> Array | None:
        if self.penalty is None:
            return None
        return -self.penalty.apply(x) if b is None else b - self.penalty.apply(x)

    def _gradient(self, x: Array, B: Tall | None, below: Array | None) -> tuple[Array, Array, Array]:
        """For r = [B; below] − [A; L]x: [A; L]ᴴr, and ‖r‖² without and with the penalty's part."""
        G, misfit = self.A.gradient(x, B)
        if self.penalty is None:
            return G, misfit, misfit
        r = self._penalty_residual(x, below)
        return G + self.penalty.apply_adjoint(r), misfit, misfit + self.backend.squares(r)
