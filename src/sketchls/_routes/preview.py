"""What a sample of A's rows says about the routes that do not suit every matrix."""

import math
from dataclasses import replace

import numpy as np

from sketchls._backends import CPU
from sketchls._common import GramTooCoarse, OutOfRange, cached
from sketchls._factor import GRAM_LIMIT, GramMatrix, Penalty, Triangle
from sketchls._matrices import PLAIN, Dense, Matrix

_SPARE_ROWS = 100  # Beyond 2n, so that a sample of a narrow matrix has a steady least singular value too.
_SHARE = 400  # A very tall matrix can afford a sample of one row in this many,
_MOST_ROWS_PER_COLUMN = 32  # but this many rows for each column say all that there is to say.
_RARE = 8  # A column with fewer nonzeros in the sample is carried by a few rows, and the sample says nothing of it.
_UNDERSTATEMENT = 0.7  # Times √(n/d): the share by which d rows typically understate the least singular value.
_WIDER_SHARE = 53  # A prime, so that every 53rd row follows no period of the data.
_MOST_SURPRISE = 2  # The factor by which a column may be longer than the sample led us to expect.
_MOST_LEVERAGE = 0.2  # A row with a larger share of a column's squares carries that column.
_SUM_ROUNDING = 0.1 * 2.0**-24  # Measured: the error in a single-precision Gram matrix of unit columns.
_LEAST_CENTRED = 1e-6  # Centring by a sample leaves at least this share of a column's squares.


class Preview:
    def __init__(self, A: Matrix, penalty: Penalty | None) -> None:
        m, n = A.shape
        count = max(2 * n + _SPARE_ROWS, min(m // _SHARE, _MOST_ROWS_PER_COLUMN * n))
        self._A = A
        self._penalty = penalty
        self._rows = np.array(A.backend.to_host(A.sample(count)))
        self._norms = CPU.safe_norms(self._rows)
        self._is_rare = np.count_nonzero(self._rows, axis=0) < _RARE

    @property
    def smallest(self) -> float:
        """An estimate of A's least singular value, with unit columns."""
        return self._extremes[1]

    @property
    def suits_gram(self) -> bool:
        largest, smallest = self._extremes
        backend = self._A.backend
        return backend.roundoff(backend.real) * largest**2 <= GRAM_LIMIT * smallest**2

    @property
    def single_gram_rate(self) -> float:
        """What a pass leaves of the error, with the Gram matrix of the centred columns in single precision.

        That matrix could hide a null vector, so the rate is infinite unless the sample proves that there is none.
        """
        if self._is_rare.any() or not self.smallest:
            return math.inf
        least_mean = np.min(abs(self._rows.sum(axis=0)) / self._norms)
        centred = max(1 - least_mean**2 / len(self._rows), _LEAST_CENTRED)
        return float(_SUM_ROUNDING * centred / self.smallest**2)

    @property
    def unevenness(self) -> float:
        """By what factor rows of unequal size make a part of A a poorer sample. Infinite if a few carry a column."""
        shares = abs(self._rows) / self._norms
        shares *= shares
        if not shares.max() < _MOST_LEVERAGE:
            return math.inf
        sizes = shares.sum(axis=1)
        return float(np.mean(sizes**2) / np.mean(sizes) ** 2)

    @cached
    def missed_heavy_rows(self) -> bool:
        """Whether a far larger share of A has much longer columns than the sample led us to expect."""
        part = self._A.part(0, _WIDER_SHARE)
        expected = math.sqrt(part.shape[0] / len(self._rows)) * self._norms
        return bool(np.any(part.column_norms() > _MOST_SURPRISE * expected))

    @cached
    def _extremes(self) -> tuple[float, float]:
        """The sample's extreme singular values, with unit columns. The rare columns count as independent."""
        backend = self._A.backend
        rows = self._rows
        count, n = rows.shape
        if self._is_rare.any():
            rows = np.vstack([rows * ~self._is_rare, np.diag(self._is_rare)[self._is_rare]])
        sample = Dense(backend, backend.from_host(rows), PLAIN)
        penalty = self._penalty
        dtype = sample.working
        if penalty is not None:
            penalty = replace(penalty, root=penalty.root * math.sqrt(count / self._A.shape[0]))
            dtype = backend.working(dtype, penalty.root.dtype)
        try:
            gram, _ = GramMatrix.of(sample, None)
            factor = gram.factor(penalty, dtype)
        except (GramTooCoarse, OutOfRange):
            return 1.0, 0.0
        if not isinstance(factor, Triangle):
            return 1.0, 0.0
        return factor.largest, factor.smallest / (1 - _UNDERSTATEMENT * math.sqrt(n / count))
