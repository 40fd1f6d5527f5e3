"""The one place that decides which directions to keep, and that knows what `rcond` means.

With `rcond=None`, directions that are only rounding noise are dropped. A number applies NumPy's rule, and zero drops
nothing unless the factor is exactly singular.
"""

import math
from dataclasses import replace

from sketchls._common import Array, DType, GramTooCoarse, NeedsFactor
from sketchls._matrices.penalty import Penalty
from sketchls._solver.factor.column_scaling import ScaledIdentity
from sketchls._solver.factor.cutoff import basis_above_cutoff, is_clear_of_cutoff
from sketchls._solver.factor.least_norm import STEEP, is_at_noise, safer_basis, tilt
from sketchls._solver.factor.noise import noise_directions
from sketchls._solver.factor.nullspace import NullSpace
from sketchls._solver.factor.preconditioner import Preconditioner, Rank, Safer
from sketchls._solver.factor.reduction import Factor, Reduction
from sketchls._solver.factor.singular_gram import SingularGram
from sketchls._solver.factor.tiny_ridge import least_penalty_basis, may_hide_null_space, own_null_space
from sketchls._solver.factor.triangle import Triangle

_CLEAR_GAP = 1e3  # A null space is taken as exact if the next singular value is this far above the noise.
_MOST_SKEW = 1e4  # A subspace's compact basis loses this factor of its orthogonality.
_MOST_EXACT_TILT = 100  # Along exact dependences, this costs the fit a few hundred roundings. More needs a triangle.


def precondition(
    reduction: Reduction,
    penalty: Penalty | None,
    dtype: DType,
    rcond: float | None,
    reduced_B: Array | None = None,
    *,
    is_dual: bool = False,
) -> tuple[Preconditioner, Array]:
    """Return M for the directions that the problem determines, and the Y for which MY solves the reduced problem.

    In a wide problem's dual, the least norm is what makes the residual least, so nothing may take its place.
    """
    factor = reduction.factor(penalty, dtype, reduced_B)
    rank = decide_rank(factor, rcond)
    M, Y = factor.preconditioner(rank)
    if rank.safer is not None and not is_dual and is_at_noise(M):
        return factor.preconditioner(rank.safer.rank)
    return M, Y


def decide_rank(factor: Factor, rcond: float | None) -> Rank:
    """Return the directions to keep. Raise `Inadequate` if the factor is too coarse to tell."""
    match factor:
        case Triangle():
            return _of_triangle(factor, rcond)
        case SingularGram():
            return _of_singular_gram(factor, rcond)
        case ScaledIdentity():
            return _of_scaled_identity(factor, rcond)
    raise NotImplementedError(f"There is no rule for the rank of a {type(factor).__name__}.")


def can_gain_rank(rank: Rank, order: int, rcond: float | None) -> bool:
    """Return whether a finer factor may keep more directions. It may not undo what the caller's cutoff has dropped."""
    return rank.count == order or (rcond is None and rank.null_space is not None)


def _of_triangle(triangle: Triangle, rcond: float | None) -> Rank:
    null = None
    if rcond != 0 or triangle.is_exactly_singular:
        null = noise_directions(triangle)
    basis = None
    if null is not None:
        basis = null.complement(triangle.host_scale, triangle.free).basis(triangle.backend)
    if rcond:
        basis = basis_above_cutoff(triangle, rcond, basis)
    count = triangle.order if basis is None else basis.shape[1]
    rank = Rank(count, basis, null)

    penalty = triangle.penalty
    if penalty is not None and (own := _null_space_left_to_ridge(triangle, penalty, basis, rcond)):
        own_rank = triangle.order - own.vectors.shape[1]
        if 0 < own_rank <= count:
            rank = Rank(count, least_penalty_basis(triangle, penalty, own), own)
    if null is None or rcond or not count:  # A caller's cutoff asks for NumPy's x.
        return rank
    return _with_safer(rank, null, triangle)


def _with_safer(rank: Rank, null: NullSpace, triangle: Triangle) -> Rank:
    """Return the rank of least norm, with a safer one beside it if it is steep. `null` is the triangle's."""
    assert rank.null_space is not None
    steepness = tilt(rank.basis, rank.null_space, triangle)
    if steepness <= STEEP:
        return rank
    safer = Rank(rank.count, safer_basis(null, triangle), null, is_least_norm=False)
    return replace(rank, safer=Safer(safer, most_cost=steepness * null.noise / rank.null_space.gap))


def _null_space_left_to_ridge(
    triangle: Triangle, penalty: Penalty, basis: Array | None, rcond: float | None
) -> NullSpace | None:
    """Return A's own null space, if the ridge decides it but is too small to do so through the factor."""
    if basis is not None:  # Even a ridge that is below the noise can break the tie, if it is diagonal.
        breaks_the_tie = basis.shape[1] > 0 and rcond is None and penalty.is_diagonal
        return own_null_space(triangle) if breaks_the_tie else None
    if not may_hide_null_space(triangle, penalty):
        return None
    own = own_null_space(triangle)
    if own is None or own.gap <= _CLEAR_GAP * own.noise:
        return None
    return own


def _of_singular_gram(gram: SingularGram, rcond: float | None) -> Rank:
    if rcond == 0:
        raise GramTooCoarse
    noise = gram.fidelity.noise if rcond is None else min(gram.fidelity.noise, rcond)
    null = gram.null_space(noise)
    frobenius = math.sqrt(gram.order)
    if rcond and not is_clear_of_cutoff(rcond, frobenius, null.gap, gram.host_scale):
        raise GramTooCoarse
    subspace = null.complement(gram.host_scale, gram.free)
    if not subspace.skew < _MOST_SKEW:
        raise GramTooCoarse
    basis = gram.basis(subspace)
    if tilt(basis, null, gram) > _MOST_EXACT_TILT:
        raise GramTooCoarse
    return Rank(basis.shape[1], basis, null, subspace)


def _of_scaled_identity(factor: ScaledIdentity, rcond: float | None) -> Rank:
    if rcond and not is_clear_of_cutoff(rcond, factor.largest, factor.smallest, factor.host_scale):
        raise NeedsFactor
    return Rank(factor.count)
