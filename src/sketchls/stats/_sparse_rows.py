"""The rows of an orthonormal basis of a sparse matrix, as [A, dense]·T. Sums over them need not form the product.

A sum of squares that is taken before T is applied loses ‖T‖² of its accuracy, with unit columns. So the few directions
in which A is weak are columns of `dense`, like an intercept's border, and T stays small.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from sketchls._backends import CPU, CpuBackend
from sketchls._common import Host, Tall, split
from sketchls._matrices import PLAIN, Matrix
from sketchls._matrices.fold import rows_in_block
from sketchls._matrices.sparse import Sparse


@dataclass(frozen=True)
class SparseRows:
    """It needs Numba's kernels."""

    A: Sparse
    dense: Host
    """A few columns, row-major, which have A's weights in them."""
    T: Host

    @property
    def _threads(self) -> int:
        assert isinstance(self.A.backend, CpuBackend)
        return self.A.backend.threads

    def taken(self, indices: Host) -> Matrix:
        """Return these rows of [A, dense]."""
        rows = self.A.csr[indices]
        if self.A.row_scale is not None:
            rows = diags_array(self.A.row_scale[indices]) @ rows
        return Sparse(self.A.backend, hstack([rows, csr_array(self.dense[indices])], format="csr"), PLAIN)

    def squared_norms(self, T: Host) -> Host:
        """Return that of each row of [A, dense]·T."""
        from sketchls._backends.cpu.compiled.sparse_rows import quadratic_forms

        return quadratic_forms(self.A.csr, self.A.row_scale, self.dense, CPU.gram(T.T), self._threads)

    def residual(self, X: Host, B: Tall, rows: slice = slice(None)) -> Host:
        """Return these rows of B − [A, dense]·X."""
        n = self.A.shape[1]
        remainder = self.A.storage.beside(B).rows(rows) - CPU.product(self.dense[rows], X[n:])
        return np.asarray(self.A.cut(rows).residual(X[:n], remainder))

    def residual_squares(self, X: Host, B: Tall, factors: Host) -> Host:
        """Return the squared norm of each column of the `residual`, once each row is multiplied by its factor."""
        spans = split(len(factors), rows_in_block(self.A.backend, X.shape[1]))
        return np.asarray(sum(CPU.squares(self.residual(X, B, rows) * factors[rows, None]) for rows in spans))

    def gram(self, factors: Host) -> Host:
        """Return that of [A, dense], once each row is multiplied by its factor."""
        scale = factors if self.A.row_scale is None else factors * self.A.row_scale
        dense = self.dense * factors[:, None]
        A_A, A_dense = self.A.weighted(scale).normal_equations(dense)
        return np.block([[A_A, A_dense], [A_dense.T, CPU.gram(dense)]])

    def total_over_groups(self, T: Host, r: Host, codes: Host, of_groups: Callable[[Host, Host], Host]) -> Host:
        """Return the sum of `of_groups` over batches of groups, given Σrq and Σq² for the rows q of [A, dense]·T."""
        from sketchls._backends.cpu.compiled.sparse_rows import total_over_groups

        return total_over_groups(self.A.csr, self.A.row_scale, self.dense, T, r, codes, of_groups, self._threads)
