"""The reduction of a matrix to its Gram matrix, which is quick but has the square of its condition number."""

from dataclasses import replace

import numpy as np

from sketchls._common import Array, DType, GramTooCoarse, Host, OutOfRange, Tall
from sketchls._matrices import Matrix
from sketchls._matrices.penalty import Penalty
from sketchls._sketches import Sample
from sketchls._solver.factor.checks import image
from sketchls._solver.factor.reduction import Factor, Reduction, beside_sketch, check_range
from sketchls._solver.factor.singular_gram import GRAM_UNCHECKED, SingularGram, has_no_gap
from sketchls._solver.factor.spectrum import MARGIN, SAFETY, extremes, probes, weakest_direction
from sketchls._solver.factor.triangle import Triangle

GRAM_LIMIT = 1e-2
"""The largest κ²u at which a Gram matrix serves as a preconditioner."""
_SINGLE_ROUNDOFF = 2.0**-24
_LEAST_SINGLE_NORM = 2.0**-30  # A smaller column may have lost some of its squares to underflow.
_SINGLE_DISTORTION = 0.1  # A Gram matrix in single precision is of use only if it is at least this accurate.


class GramMatrix(Reduction):
    """G = (SA)ᴴSA."""

    def __init__(self, A: Matrix, sample: Sample | None, SA: Matrix, G: Array) -> None:
        super().__init__(A, sample, SA, G.dtype, is_squared=True)
        self.G = G
        # Whatever is wrong with a column, be it a NaN or an overflow, shows in its own sum of squares.
        self._squares = self.backend.to_host(self.backend.xp.linalg.diagonal(self.G)).real
        if not np.isfinite(self._squares).all():
            raise OutOfRange if SA.find_nonfinite() else GramTooCoarse

    @staticmethod
    def of(
        A: Matrix, B: Tall | None, sample: Sample | None = None, SA: Matrix | None = None
    ) -> tuple["GramMatrix", Array]:
        """Return the reduction of A, or else of its sketch SA; and (SA)ᴴSB. One pass over that matrix."""
        SA = SA or A
        G, H = SA.normal_equations(beside_sketch(A, sample, SA, B))
        return GramMatrix(A, sample, SA, G), H

    def factor(self, penalty: Penalty | None, dtype: DType, reduced_B: Array | None = None) -> Factor:
        backend = self.backend
        G = backend.cast(self.G, dtype)
        H = self._or_zeros(reduced_B, dtype)
        squares = self._squares
        if penalty is not None:
            G = G + penalty.gram(dtype)
            squares = backend.to_host(backend.xp.linalg.diagonal(G)).real
        host_scale = self._scale_from(squares)
        scale = backend.from_host(host_scale)

        # Cholesky's method is blind to the scale of the columns, so R can be scaled afterwards, in place.
        R = backend.cholesky(G)
        if R is not None:
            R /= scale
            rhs = backend.solve_triangular(R, H / scale[:, None], adjoint=True)
            triangle = Triangle(self, penalty, scale, host_scale, R, rhs, *extremes(backend, R))
            if self._can_trust(triangle):
                return triangle
        if penalty is not None or not self._can_find_dependences():
            raise GramTooCoarse  # A ridge may be too small to show in G, and still decide the solution.
        unit_G = G / scale
        unit_G /= scale[:, None]
        if backend.is_accelerator and has_no_gap(backend, unit_G):
            raise GramTooCoarse  # The search for dependences would bring G to the host in vain.
        return SingularGram(self, None, scale, host_scale, unit_G, H / scale[:, None])

    def _scale_from(self, squares: Host) -> Host:
        """Return the norms of the columns, with ones for zeros, unless their squares have left the safe range."""
        squares = squares + (squares == 0)
        limits = np.finfo(squares.dtype)
        if not limits.tiny / limits.eps**2 < squares.min() <= squares.max() < limits.max:
            raise GramTooCoarse
        host_scale: Host = np.sqrt(squares)
        check_range(self.backend, host_scale)
        return host_scale

    def _can_find_dependences(self) -> bool:
        return True

    def _can_trust(self, triangle: Triangle) -> bool:
        """Return whether R is A's factor. Cholesky's method can succeed on rounding error alone."""
        backend = self.backend
        smallest = triangle.smallest
        rounding = backend.roundoff(backend.real) * triangle.largest**2
        if rounding > GRAM_LIMIT * smallest**2:
            return False
        if smallest <= SAFETY * self.fidelity.noise * triangle.largest:
            return False
        if rounding <= GRAM_UNCHECKED * smallest**2:
            return True
        v = weakest_direction(backend, triangle.R) / triangle.scale[:, None]
        _, lengths = image(self.A, triangle.penalty, v)
        return bool(lengths[0] >= smallest / MARGIN)


class SingleGramMatrix(GramMatrix):
    """The same for A itself, from products in single precision."""

    def __init__(self, A: Matrix, G: Array, promised: float | None) -> None:
        """`promised` is the least singular value that a sample of A has shown, if one was taken."""
        self._promised = promised
        super().__init__(A, None, A, G)
        self.fidelity = replace(self.fidelity, distortion=_SINGLE_DISTORTION)

    def _can_find_dependences(self) -> bool:
        return False

    def _can_trust(self, triangle: Triangle) -> bool:
        if not super()._can_trust(triangle):
            return False
        if self._promised is not None:  # The sample has proved that there is no null vector.
            return triangle.smallest >= self._promised / MARGIN
        is_well_conditioned = _SINGLE_ROUNDOFF * triangle.largest**2 <= GRAM_UNCHECKED * triangle.smallest**2
        if is_well_conditioned and triangle.host_scale.min() >= _LEAST_SINGLE_NORM:
            return True
        return self._agrees_with_A(triangle)

    def _agrees_with_A(self, triangle: Triangle) -> bool:
        """Return whether MᴴAᴴAM leaves the most doubtful directions y as they are. One pass.

        It would remove any part of y that stands for a null vector of A. Such a vector is among R's weakest, since
        R has only rounding error there. So one y is the weakest direction, and another a mixture of all the weak ones.
        """
        backend = self.backend
        R = triangle.R
        scale = triangle.scale[:, None]
        gradients = backend.xp.concat([weakest_direction(backend, R), probes(backend, R, triangle.order, 1)], axis=1)
        Y = backend.solve_triangular(R, gradients, adjoint=True)
        Y = Y / backend.norms(Y)
        negated, _ = image(self.A, triangle.penalty, backend.solve_triangular(R, Y) / scale)
        changes = Y + backend.solve_triangular(R, negated / scale, adjoint=True)
        return bool(backend.to_host(backend.norms(changes)).max() <= _SINGLE_DISTORTION)
