"""An orthonormal basis of a sparse matrix from its Gram matrix, where that can be made nearly as accurate as QR's.

The Cholesky factor R gives a Q = AR⁻¹ with QᵀQ = I + E, and E grows as κ². But a matrix of dummies owes its κ to a few
directions, such as a rare level that was dropped. One pass measures E along those, and R is corrected. Another probes
what is left, and if that is too much, a QR must follow.
"""

from dataclasses import replace

import numpy as np

from sketchls._backends import CPU, CpuBackend
from sketchls._backends.cpu import compiler
from sketchls._common import Host, Tall
from sketchls._fit.fit import Fit
from sketchls._fit.system import System
from sketchls._fit.tall import TallSystem
from sketchls._inputs import RightHandSide
from sketchls._matrices import Matrix
from sketchls._matrices.sparse import Sparse
from sketchls._solver.factor import Preconditioner, probes
from sketchls._solver.iteration import Monitor
from sketchls._solver.methods import METHODS
from sketchls.stats._orthonormal import Orthonormal, has_heavy_rows, is_sparse
from sketchls.stats._sparse_rows import SparseRows

_WEAK = 100  # A direction is weak if A stretches it this many times less than another.
_MOST_WEAK = 16  # Each is held as a dense column.
_ROUNDS = 2  # Of subspace iteration. The directions need only be rough, since E is measured along them as they are.
_MOST_ERROR = 3e-11  # In QᵀQ, which is then about the relative error in a variance.


def by_gram(system: System, rhs: RightHandSide, monitor: Monitor) -> tuple[Fit, Orthonormal] | None:
    """Return the fit and a basis for the system's matrix. Return None unless A is sparse, and suits its Gram matrix."""
    A = system.A
    if not (isinstance(A, Sparse) and isinstance(A.backend, CpuBackend) and is_sparse(A)):
        return None
    fit = system.fit(rhs, METHODS["gram"], None, None, monitor)
    assert fit.point is not None
    M = fit.point.M
    is_of_gram = M.fidelity.is_squared and not M.fidelity.is_sketched
    if not (is_of_gram and fit.converged and M.width) or fit.levels is not None or has_heavy_rows(system.matrix, M):
        return None

    rough = Orthonormal.of(system.matrix, M, M.R[:, :0])
    Y = _weak_directions(M)
    weak_columns = rough.A.residual(-rough.unknowns(Y), None) if Y.size else np.zeros((rough.A.shape[0], 0))
    Q = _corrected(rough, Y, weak_columns) if Y.size else rough
    if Q is None or not _error(Q, Y) <= _MOST_ERROR:
        return None
    Q = replace(Q, rounding=Q.rounding + _MOST_ERROR)
    if not isinstance(system, TallSystem):
        return fit, Q

    Q = replace(Q, z=_projection(Q, fit.unknowns, rhs.B))
    if not compiler.is_available():
        return fit, Q
    # The rough basis has Q·Y = weak_columns, so they take the place of that part of its product.
    on_weak = Y.T @ rough.factor() @ Q.inverse
    on_matrix = Q.inverse - rough.unknowns(Y) @ on_weak
    return fit, replace(Q, sparse=_sparse_rows(system, A, on_matrix, weak_columns, on_weak))


def _weak_directions(M: Preconditioner) -> Host:
    """Return orthonormal columns Y that R⁻¹ stretches most, if it stretches any much."""
    R = M.R
    if M.cond <= _WEAK:
        return np.zeros((M.width, 0))
    Y = probes(CPU, R, M.width, min(_MOST_WEAK, M.width))
    for _ in range(_ROUNDS):
        Y, _ = np.linalg.qr(CPU.solve_triangular(R, CPU.solve_triangular(R, Y), adjoint=True))
    _, stretches, Vt = np.linalg.svd(CPU.solve_triangular(R, Y), full_matrices=False)
    return np.asarray(Y @ Vt[stretches * M.largest > _WEAK].T)


def _corrected(rough: Orthonormal, Y: Host, weak_columns: Host) -> Orthonormal | None:
    """Return the basis without the part of E that involves Y, unless E is too large. `weak_columns` is QY. One pass."""
    EY = rough.adjoint(_adjoint_times(rough.A, weak_columns)) - Y
    half = (EY - Y @ (Y.T @ EY) / 2) @ Y.T
    C = CPU.cholesky(np.eye(rough.width) + half + half.T)
    return None if C is None else replace(rough, R=C @ rough.R)


def _error(Q: Orthonormal, Y: Host) -> float:
    """Return about the norm of E, from a mixture of directions that favours the weakest outside Y. One pass."""
    y = CPU.solve_triangular(Q.R, probes(CPU, Q.R, Q.width, 1), adjoint=True)
    y = y - Y @ (Y.T @ y)
    y = y / CPU.norms(y)
    negated, _ = Q.A.gradient(Q.unknowns(y), None)
    return float(CPU.norms(Q.adjoint(negated) + y)[0])


def _projection(Q: Orthonormal, X: Host, B: Tall) -> Host:
    """Return QᵀB, given a solution that may have only single precision. One pass."""
    gradient, _ = Q.A.gradient(X, B)
    return np.asarray(Q.factor() @ X + Q.adjoint(gradient))


def _adjoint_times(A: Matrix, Z: Host) -> Host:
    product, _ = A.gradient(np.zeros((A.shape[1], Z.shape[1])), Z)
    return np.asarray(product)


def _sparse_rows(system: TallSystem, A: Sparse, on_matrix: Host, weak_columns: Host, on_weak: Host) -> SparseRows:
    """Return the rows of matrix·on_matrix + weak_columns·on_weak. The ones and the shifted columns become dense too."""
    if not system.has_intercept:
        return SparseRows(A, weak_columns, np.vstack([on_matrix, on_weak]))
    border = np.append(0, 1 + np.flatnonzero(system.shift))
    selector = np.equal.outer(np.arange(len(on_matrix)), border).astype(float)
    dense = np.hstack([system.matrix.residual(-selector, None), weak_columns])
    on_A = on_matrix[1:] * (system.shift == 0)[:, None]
    return SparseRows(A, np.ascontiguousarray(dense), np.vstack([on_A, on_matrix[border], on_weak]))
