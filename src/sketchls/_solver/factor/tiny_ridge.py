"""A ridge that is too small to show in the factor still decides the directions in which A itself vanishes.

The solution has the least penalty along A's null space, however small the ridge is. A solver that was left to find
that out would divide rounding error by λ. So x is confined to those directions beforehand.
"""

from sketchls._common import Array, GramTooCoarse
from sketchls._matrices.penalty import Penalty
from sketchls._solver.factor.noise import noise_directions
from sketchls._solver.factor.nullspace import NullSpace, orthonormalize
from sketchls._solver.factor.singular_gram import SingularGram
from sketchls._solver.factor.spectrum import SAFETY
from sketchls._solver.factor.triangle import Triangle

_WEAK_POWER = 0.25  # Rounding moves x by κ²u along a null vector. Half of its digits go at κ = u to minus this power.


def may_hide_null_space(triangle: Triangle, penalty: Penalty) -> bool:
    """Return whether a factor of full rank has weak directions that may be the penalty's alone."""
    backend = triangle.backend
    u = backend.roundoff(triangle.reduction.A.dtype)
    if triangle.smallest >= u**_WEAK_POWER * triangle.largest:
        return False
    # Along a null vector of A, the factor could be no larger than the penalty.
    return SAFETY * penalty.norm_bound(triangle.host_scale) >= triangle.smallest


def own_null_space(triangle: Triangle) -> NullSpace | None:
    """Return the null space of A without the penalty, if it has a clear one."""
    try:
        own = triangle.reduction.factor(None, triangle.R.dtype)
        if isinstance(own, SingularGram):
            return own.null_space(own.fidelity.noise)
    except GramTooCoarse:  # A is ill conditioned in its own right.
        return None
    assert isinstance(own, Triangle)
    return noise_directions(own)


def least_penalty_basis(triangle: Triangle, penalty: Penalty, null: NullSpace) -> Array:
    """Return an orthonormal basis of the x whose penalty is least along this null space."""
    backend = triangle.backend
    scale = triangle.scale
    if penalty.is_diagonal:
        return null.complement(triangle.host_scale, triangle.free, backend.to_host(penalty.root)).basis(backend)

    # x = Ky + Nz, with the z that minimises ‖Lx‖.
    K = null.complement(triangle.host_scale, 0, null.scale).basis(backend)
    N = orthonormalize(backend, backend.from_host(null.vectors / null.scale[:, None]) * scale[:, None])
    L = penalty.dense(triangle.R.dtype) / scale
    nullity = N.shape[1]
    both = backend.triangle_of(L @ N, L @ K)
    return orthonormalize(backend, K - N @ backend.solve_triangular(both[:, :nullity], both[:, nullity:]))
