"""The back end for any Array API library, and the base class whose routines the tuned back ends replace.

It has three layers: the `Device`, its small `Algebra`, and here the passes over a dense A.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce
from typing import Any

import numpy as np

from sketchls._backends import division
from sketchls._backends.algebra import Algebra
from sketchls._backends.centring import centred_normal_equations
from sketchls._backends.costs import Costs
from sketchls._backends.device import Rates as Rates
from sketchls._backends.exact import ExactGradient, of_block
from sketchls._backends.members import Fits, Members, Rules
from sketchls._backends.pattern import SignPattern
from sketchls._backends.sums import compensated_sum, transposed_product
from sketchls._common import Array, DType, Host, add_pairs, split

_TEMPORARIES = 8  # A pass holds several arrays as large as its block, so that is made this many times smaller.
_EXACT_BLOCKS = 16  # How many blocks of an exact gradient make one of the usual size,
_FEWEST_EXACT_ROWS = 64  # unless they would have fewer rows than this, which would not repay the work on X.


class Backend(Algebra):
    """Small dense linear algebra and the passes over a dense A, on one device.

    In the passes, A is m×n with any type and strides, and stands for diag(s)·A when the real m-vector `s` is given.
    X is n×k and B is m×k, or None for zero. `s`, X and every result are in working precision. X is complex exactly
    when A is. No pass changes an argument or copies more than a block of A.

    B has X's type. The portable passes and the CPU's also take a B of any narrower type, a block at a time.
    """

    block_elements = 2**20
    """The size of a temporary block of A."""
    block_rows = 2**13
    """The most rows in such a block. On constant columns, QR's rounding grows in proportion to them."""
    least_elements = 2**12
    """The size of a block that repays the calls which make it and work on it."""
    gram_rows = 1
    """The fewest rows in a block of a Gram matrix's sum."""
    sums_exactly = True
    """Whether `exact_gradient` is worth its arithmetic."""
    sketch_by_cholesky = True
    """Whether to try a sketch's Gram matrix before its QR factorization."""
    hosted_columns = 0
    """Up to this many columns, the solver's small algebra is better done on the host."""

    def reflects(self, n: int, k: int) -> bool:
        """Return whether `triangle_of` is quicker than `divide`, on any number of rows with n columns and k targets."""
        return False

    def rates_for(self, A: Array) -> Rates:
        """Return the `rates` for A's size and layout."""
        return self.rates

    def modelled_costs(self, shape: tuple[int, int], dtype: DType, k: int, heights: tuple[int, int]) -> Costs | None:
        """Return the costs of a dense array with k right-hand sides, if the back end knows more than its `rates`.

        The running factor reflects as many rows as the first of the `heights`, and divides at most the second at once.
        """
        return None

    def qr_seconds(self, m: int, n: int, dtype: DType) -> float:
        """Return the nominal time of the `triangle` of an m×n sketch, whose type is a working one."""
        return 2 * m * n * n * (4 if self.is_complex(dtype) else 1) / self.rates.qr

    def cholesky_seconds(self, n: int, dtype: DType) -> float:
        """Return the nominal time of the n×n work that any factor needs."""
        return n**3 / self.rates.qr

    def relaxed_passes(self, u: float, column_norms: Host, s: Array | None) -> AbstractContextManager[Any]:
        """Return a context in which gradients and residuals need only serve for a result of unit roundoff u."""
        return nullcontext()

    def spans(self, m: int, n: int, at_least: int = 1) -> list[slice]:
        """Return m rows of n entries in blocks of a size that suits the device."""
        height = min(self.block_elements // max(n, 1), self.block_rows)
        return split(m, max(at_least, height))

    def _sum_spans(self, A: Array, k: int, at_least: int = 1) -> list[slice]:
        """Return the blocks for a sum over A's rows. It has no need of `block_rows`, which would make some tiny."""
        m, n = A.shape
        width = n + k
        return self.spans(m, max(n, k), max(at_least, self.block_elements // (_TEMPORARIES * width)))

    def block(self, A: Array, s: Array | None, rows: slice) -> Array:
        """Return some rows of diag(s)·A, in working precision."""
        block = self.cast(A[rows, :], self.working(A.dtype))
        return block if s is None else block * s[rows][:, None]

    def residual(self, A: Array, s: Array | None, X: Array, B: Array | None) -> Array:
        """Return B − AX."""
        blocks = [self._residual_of(self.block(A, s, rows), X, B, rows) for rows in self._sum_spans(A, X.shape[1])]
        return self.xp.concat(blocks)

    def gradient(self, A: Array, s: Array | None, X: Array, B: Array | None) -> tuple[Array, Array]:
        """Return Aᴴ(B − AX), and the squared norm of each column of B − AX.

        Given a B, the gradient is summed in short chains: see `sums`. Without one, quicker sums may be used.
        """
        spans = self._sum_spans(A, X.shape[1])
        if len(spans) == 1:
            G, R = self._on_block(A, s, X, B, spans[0])
            return G, self.squares(R)

        def gradient_above_squares(rows: slice) -> Array:
            G, R = self._on_block(A, s, X, B, rows)
            squares = self.cast(self.squares(R), G.dtype)
            return self.xp.concat([G, squares[None, :]])

        total = compensated_sum(self.map(gradient_above_squares, spans))
        squares = total[-1, :]
        if self.is_complex(total.dtype):
            squares = self.xp.real(squares)
        return total[:-1, :], squares

    def exact_gradient(self, A: Array, s: Array | None, X: Array, B: Array) -> ExactGradient:
        """Return `gradient` with next to no rounding error. X is in double precision, and may be complex for any A."""

        def part(rows: slice) -> ExactGradient:
            scale = None if s is None else s[rows]
            return of_block(self, self.cast(A[rows, :], X.dtype), scale, X, self.cast(B[rows, :], X.dtype))

        # A block is swept ten times, and has two copies. All three should stay in a core's own cache.
        height = max(self.block_elements // (_EXACT_BLOCKS * A.shape[1]), _FEWEST_EXACT_ROWS, X.shape[1])
        return reduce(ExactGradient.plus, self.map(part, split(A.shape[0], height)))

    def gradient_and_residual(self, A: Array, s: Array | None, X: Array, B: Array | None) -> tuple[Array, Array]:
        """Return Aᴴ(B − AX), summed as `gradient` does, and B − AX itself."""
        blocks = self.map(partial(self._on_block, A, s, X, B), self._sum_spans(A, X.shape[1]))
        gradients, residuals = zip(*blocks, strict=True)
        return compensated_sum(gradients), self.xp.concat(residuals)

    def _residual_of(self, block: Array, X: Array, B: Array | None, rows: slice) -> Array:
        """Return some rows of B − AX, given their `block` of A."""
        R = self.product(block, -X)
        if B is not None:
            R += self.cast(B[rows, :], R.dtype)
        return R

    def _on_block(self, A: Array, s: Array | None, X: Array, B: Array | None, rows: slice) -> tuple[Array, Array]:
        """Return some rows' terms of the gradient, and their residual."""
        block = self.block(A, s, rows)
        R = self._residual_of(block, X, B, rows)
        # AᴴR is formed as (RᴴA)ᴴ, since conjugating a complex block would copy it.
        if B is None:
            product = self.adjoint(R) @ block
        else:
            product = transposed_product(self.xp, self.conj(R), block, self.block_elements // _TEMPORARIES)
        return self.adjoint(product), R

    def normal_equations(self, A: Array, s: Array | None, B: Array) -> tuple[Array, Array]:
        """Return AᴴA and AᴴB."""

        def terms(rows: slice) -> tuple[Array, Array]:
            block = self.block(A, s, rows)
            targets = self.cast(B[rows, :], block.dtype)
            return self.gram(block), self.adjoint(self.adjoint(targets) @ block)

        # With fewer rows than columns, adding up the blocks' Gram matrices would take as long as forming them.
        spans = self._sum_spans(A, B.shape[1], at_least=max(A.shape[1], self.gram_rows))
        return reduce(add_pairs, self.map(terms, spans))

    def divide(self, batch: division.Batch, divisor: division.Divisor) -> division.Quotients:
        """Return the sums that the running factor needs of some rows."""
        return division.divide(self, batch, divisor)

    def single_normal_equations(self, A: Array, s: Array | None, B: Array) -> tuple[Array, Array]:
        """Return AᴴA and AᴴB, from products in single precision."""
        return centred_normal_equations(self, self.single_gram, A, s, B)

    def single_gram(self, A: Array, s: Array | None, B: Array, factor: Host, shift: Host) -> Array:
        """Return the first n + 1 rows of the Gram matrix of [s·(A·factor + shift), B].

        The products are in single precision, and their totals in double. `factor` holds powers of two.
        """
        xp = self.xp
        m, n = A.shape
        working = self.working(A.dtype)
        single = xp.complex64 if self.is_complex(working) else xp.float32
        factor = self.from_host(factor)
        shift = self.from_host(shift)
        height = min(self.block_elements // n, self.block_rows)
        total = self.zeros((n + 1, n + B.shape[1]), working)
        for rows in split(m, max(n, height)):
            moved = self.block(A, None, rows) * factor + shift
            if s is not None:
                moved *= s[rows][:, None]
            Z = xp.concat([self.cast(moved, single), self.cast(B[rows, :], single)], axis=1)
            total += self.cast(self.adjoint(Z[:, : n + 1]) @ Z, working)
        return total

    def fit_members(self, members: Members, rules: Rules, which: Host | None, fits: Fits) -> None:
        """Write to `fits` the results that a kernel can vouch for, among these members or all. Here there is none."""

    def sparse_sign(self, A: Array, s: Array | None, S: SignPattern) -> Array:
        """Return SA. The standard has no scatter, so each round gathers one more term for every row of SA."""
        m, n = A.shape
        SA = self.zeros((S.size, n), self.working(A.dtype))
        for rows in self.spans(m, n, at_least=2 * S.size):  # Shorter blocks would leave the rounds mostly padding.
            block = self.block(A, s, rows)
            for sources, values in zip(*_rounds(S, rows), strict=True):
                terms = self.xp.take(block, self.from_host(sources), axis=0)
                SA = SA + terms * self.from_host(values[:, None])
        return SA


def _rounds(S: SignPattern, rows: slice) -> tuple[Host, Host]:
    """Return the columns and the values of S[:, rows]. Row t of each has the t-th nonzero of every row, or a zero."""
    targets, values = S.entries(rows.start, rows.stop)
    order = np.argsort(targets, axis=None, kind="stable")
    targets = targets.ravel()[order]
    turn = np.arange(targets.size) - np.searchsorted(targets, targets)
    sources = np.zeros((turn.max() + 1, S.size), np.int32)
    padded = np.zeros(sources.shape)
    sources[turn, targets] = order // S.nnz
    padded[turn, targets] = values.ravel()[order]
    return sources, padded
