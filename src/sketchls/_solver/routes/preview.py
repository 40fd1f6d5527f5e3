"""What a sample of A's rows says about the routes that do not suit every matrix."""

import math
from dataclasses import replace

import numpy as np

from sketchls._common import GramTooCoarse, Host, OutOfRange, cached
from sketchls._matrices import PLAIN, Dense, Hosted, Matrix, unhosted
from sketchls._matrices.penalty import Penalty
from sketchls._solver.factor import GRAM_LIMIT, GramMatrix, Triangle

_SPARE_ROWS = 100  # Beyond 2n, so that a sample of a narrow matrix has a steady least singular value too.
_SHARE = 400  # A very tall matrix can afford a sample of one row in this many,
_MOST_ROWS_PER_COLUMN = 32  # but this many rows for each column say all that there is to say.
_RARE = 8  # A column with fewer nonzeros in the sample is carried by a few rows, and the sample says nothing of it.
_UNDERSTATEMENT = 0.7  # Times √(n/d): the share by which d rows typically understate the least singular value.
_WIDER_SHARE = 53  # A prime, so that every 53rd row follows no period of the data.
_MOST_SURPRISE = 2  # The factor by which a column may be longer than the sample led us to expect.
_MOST_LEVERAGE = 0.2  # A row with a larger share of a column's squares carries that column.
_SUM_ROUNDING = 0.1 * 2.0**-24  # Measured: the error in a single-precision Gram matrix of unit columns.
_CHAINED_ROUNDING = 4 * 2.0**-24  # Times √(n/m): the same from a GPU's short chains, whose errors average out.
_SINGLE_EXPONENT = 30  # If a column's norm is within this power of two of 1, float32 holds the squares that matter.
_LEAST_CENTRED = 1e-6  # Centring by a sample leaves at least this share of a column's squares.


class Preview:
    """The sample stays on A's device. Only what is as small as the solver's own arrays goes where they are."""

    def __init__(self, A: Matrix, penalty: Penalty | None) -> None:
        m, n = A.shape
        count = max(2 * n + _SPARE_ROWS, min(m // _SHARE, _MOST_ROWS_PER_COLUMN * n))
        self._A = unhosted(A)
        self._is_hosted = self._A is not A
        self._penalty = penalty
        backend = self._A.backend
        self._rows = backend.xp.asarray(self._A.sample(count), copy=True)
        self._count = int(self._rows.shape[0])
        nonzeros = backend.squares(backend.cast(self._rows != 0, backend.real))
        self._is_rare = backend.to_host(nonzeros) < _RARE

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
        """What a pass leaves of the error, with the Gram matrix in single precision.

        That matrix could hide a null vector, so the rate is infinite unless the sample proves that there is none.
        """
        if self._is_rare.any() or not self.smallest:
            return math.inf
        return self._single_rounding() / self.smallest**2

    @property
    def unevenness(self) -> float:
        """By what factor rows of unequal size make a part of A a poorer sample. Infinite if a few carry a column."""
        shares = abs(self._A.backend.to_host(self._rows)) / self._norms
        shares *= shares
        if not shares.max() < _MOST_LEVERAGE:
            return math.inf
        sizes = shares.sum(axis=1)
        return float(np.mean(sizes**2) / np.mean(sizes) ** 2)

    @cached
    def missed_heavy_rows(self) -> bool:
        """Whether a far larger share of A has much longer columns than the sample led us to expect."""
        part = self._A.part(0, _WIDER_SHARE)
        expected = math.sqrt(part.shape[0] / self._count) * self._norms
        return bool(np.any(part.column_norms() > _MOST_SURPRISE * expected))

    def _single_rounding(self) -> float:
        """Return the error in that Gram matrix, for unit columns."""
        backend = self._A.backend
        m, n = self._A.shape
        if backend.is_accelerator:  # Its short sums need no centring, but nor are they scaled into range.
            is_in_range = np.all(abs(np.log2(self._norms)) < _SINGLE_EXPONENT)
            return _CHAINED_ROUNDING * math.sqrt(n / m) if is_in_range else math.inf
        least_mean = np.min(abs(backend.to_host(self._rows).sum(axis=0)) / self._norms)
        return float(_SUM_ROUNDING * max(1 - least_mean**2 / self._count, _LEAST_CENTRED))

    @cached
    def _norms(self) -> Host:
        backend = self._A.backend
        return backend.to_host(backend.safe_norms(self._rows))

    @cached
    def _extremes(self) -> tuple[float, float]:
        """The sample's extreme singular values, with unit columns. The rare columns count as independent."""
        backend = self._A.backend
        rows = self._rows
        count, n = rows.shape
        if self._is_rare.any():
            kept = backend.from_host(np.where(self._is_rare, 0.0, 1.0))
            units = backend.from_host(np.diag(self._is_rare)[self._is_rare].astype(float))
            rows = backend.xp.concat([rows * kept, backend.cast(units, rows.dtype)])
        sample: Matrix = Dense(backend, rows, PLAIN)
        if self._is_hosted:
            sample = Hosted(sample)
        penalty = self._penalty
        dtype = sample.working
        if penalty is not None:
            penalty = replace(penalty, root=penalty.root * math.sqrt(count / self._A.shape[0]))
            dtype = sample.backend.working(dtype, penalty.root.dtype)
        try:
            gram, _ = GramMatrix.of(sample, None)
            factor = gram.factor(penalty, dtype)
        except (GramTooCoarse, OutOfRange):
            return 1.0, 0.0
        if not isinstance(factor, Triangle):
            return 1.0, 0.0
        return factor.largest, factor.smallest / (1 - _UNDERSTATEMENT * math.sqrt(n / count))
