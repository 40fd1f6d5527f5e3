"""The one kind of system that a derivative needs, solved with the factor that the solve left behind."""

from functools import partial

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, Host, Tall, power_of_two
from sketchls._fit.system import System
from sketchls._inputs import RightHandSide
from sketchls._matrices.penalty import Penalty

_MOST_ROUNDS = 8  # Each gains many digits, so only weights that span a vast range need more than two.
_LEAST_GAIN = 100  # A round that divides the defect by less than this has met the rounding error.
_USELESS = 1e-2  # A gradient with a larger relative error is refused.
_FIRST_GOAL = 0.75  # A first solution that has this share of the digits is taken as it is.
_ROUNDINGS = 8  # A margin over one rounding of each entry of U, for the sums in LU.


class Augmented:
    """Z = B − TU and TᴴZ + C = ΛU, for the tall matrix T and the penalty Λ of a problem.

    Z is not computed from the final U, but corrected along with it (Björck's refinement). On a heavy row B − TU is
    all cancellation, and a gradient multiplies it by the row's weight.
    """

    def __init__(self, system: System, penalty: Penalty | None, rhs: RightHandSide) -> None:
        """`penalty` is the one on x."""
        self._solve_normal = partial(system.solve_normal, penalty=penalty, dtype=rhs.dtype)
        self._T = T = system.matrix
        self._backend = T.backend
        self._penalty = None if penalty is None else system.penalty_on_matrix(penalty)
        self._u = T.backend.roundoff(rhs.dtype)
        self.zero = self._backend.zeros((T.shape[1], len(rhs.norms)), rhs.B.dtype)
        self.M = system.preconditioner(penalty, rhs.B.dtype)

    def solve(self, B: Tall | None, C: Array, start: Array | None = None) -> tuple[Tall, Array]:
        """Return Z, and U without its `null_part`. None stands for a B of zeros."""
        T = self._T
        if start is not None:
            U = start
        elif B is None:
            U = self._inverse(C)
        else:
            U = self._inverse(C + self._adjoint_times(B))
        Z = T.residual(U, B)

        # A Z below the rounding in B is as good as zero, and cannot be had to any relative accuracy.
        floor = 0 if B is None else CPU.roundoff(float) * T.storage.beside(B).column_norms()
        # A heavy row's share of Z is too small to show in the defect, so with weights, go on until it stalls.
        until_stalled = self._u**2
        goal = self._u**_FIRST_GOAL if T.row_scale is None else until_stalled
        last_defect = np.full(self.zero.shape[1], np.inf)
        for _ in range(_MOST_ROUNDS):
            D = C + self._adjoint_times(Z) - self.penalised(U)
            defect = self._defect(D)
            size = np.hypot(self._size(Z, U), floor)
            is_short = defect > goal * size
            is_gaining = _LEAST_GAIN * defect < last_defect
            if not np.any(is_short & is_gaining):
                break
            step = self._inverse(D)
            U = U + step
            Z = T.residual(step, Z)
            goal = until_stalled  # A round was needed, so T itself may have heavy rows.
            last_defect = defect
        if not np.all(defect <= _USELESS * size + self.rounding_of_penalty(U)):
            raise ValueError(
                f"The problem is too close to singular, at a condition number of {self.M.cond:.0e}, for its gradient "
                "to have any correct digits. Add a ridge, or raise it."
            )
        return Z, U

    def null_part(self, C: Array) -> Array:
        """Return N(NᴴΛN)⁻¹NᴴC, for T's null space N. Only the penalty acts there, so M leaves it out."""
        backend = self._backend
        null = self.M.rank.null_space
        if self.M.basis is None or null is None or self._penalty is None:
            return self.zero
        N = backend.cast(backend.from_host(null.vectors / null.scale[:, None]), C.dtype)
        R = backend.triangle(self._penalty.apply(N))
        half_solved = backend.solve_triangular(R, backend.adjoint(N) @ C, adjoint=True)
        return N @ backend.solve_triangular(R, half_solved)

    def penalised(self, U: Array) -> Array:
        """Return ΛU."""
        if self._penalty is None:
            return self.zero
        return self._penalty.apply_adjoint(self._penalty.apply(U))

    def rounding_of_penalty(self, U: Array) -> Host | float:
        """Return how large rounding alone can make LU, where LᴴL = Λ. No correction gets below that.

        It matters where LU cancels, as the differences of a smooth U do.
        """
        if self._penalty is None or self._penalty.is_diagonal:
            return 0.0
        backend = self._backend
        terms = backend.xp.abs(self._penalty.root) @ backend.xp.abs(U)
        return _ROUNDINGS * CPU.roundoff(float) * backend.to_host(backend.safe_norms(terms))

    def _adjoint_times(self, Z: Tall) -> Array:
        """Return TᴴZ."""
        product, _ = self._T.gradient(self.zero, Z)
        return product

    def _inverse(self, D: Array) -> Array:
        """Return (TᴴT + Λ)⁻¹D. The solver expects columns of about unit size."""
        unit = self._backend.from_host(power_of_two(self._defect(D)))
        return unit * self._solve_normal(D / unit)

    def _defect(self, D: Array) -> Host:
        """Return about the norm of the change to Z that D calls for."""
        own = self.M.backend
        beside_M = own.from_host(self._backend.to_host(D))
        return own.to_host(own.safe_norms(self.M.apply_adjoint(beside_M)))

    def _size(self, Z: Tall, U: Array) -> Host:
        """Return the norm of each column of [Z; LU], where LᴴL = Λ."""
        norms = self._T.storage.beside(Z).column_norms()
        if self._penalty is None:
            return norms
        of_penalty = self._backend.safe_norms(self._penalty.apply(U))
        return np.asarray(np.hypot(norms, self._backend.to_host(of_penalty)))
