"""The small case by which each kernel proves itself: see `proof.py`.

The entries are small whole numbers, so every sum is exact in any order, and a result must equal NumPy's. Each case ends
in a partial tile, and its outputs start as NaN. Arrays are only copied to and from the device, which compiles nothing.
"""

from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from sketchls._backends.cuda import geometry
from sketchls._backends.cuda.precision import FLOAT64, SINGLE_TYPES, in_double
from sketchls._backends.cuda.tiling import Tiling
from sketchls._backends.division import HEAVY_LEVERAGE
from sketchls._backends.pattern import SignPattern
from sketchls._common import Array, DType, Host

_LARGEST = 3  # With entries up to this, the sums within a tile are exact even in single precision.
_SUBNORMAL = 2.0**-140  # Its small multiples are float32 numbers that CuPy's own kernels would take for zeros.
_PATTERN = SignPattern(seed=2**64 - 3, size=27, nnz=4, offset=2**33 + 5)  # Its nonzeros are ±½.
_SHAPE = (71, 37)  # Three tiles of 32 down, and two across.
_TILES = 5  # in a gradient: several for each of its blocks
_FEW_BLOCKS = {
    "MultiProcessorCount": 1,
    "MaxSharedMemoryPerMultiprocessor": 64 << 10,
    "ReservedSharedMemoryPerBlock": 0,
}
"""A device so small that a block has to take several tiles."""


def whole_numbers(shape: tuple[int, ...], dtype: DType) -> Host:
    """Return small whole numbers of this floating type, the same each time."""
    real, imaginary = np.random.default_rng(shape).integers(-_LARGEST, _LARGEST + 1, (2, *shape))
    numbers: Host = real + 1j * imaginary if dtype.kind == "c" else real
    return numbers.astype(dtype)


def unwritten(cupy: ModuleType, shape: tuple[int, ...], dtype: DType) -> Array:
    """Return room on the device for a result. An entry that the kernel leaves out stays NaN."""
    return cupy.asarray(np.full(shape, np.nan, dtype))


def sparse_sign(cupy: ModuleType, entry: DType) -> bool:
    A = _with_subnormals(whole_numbers(_SHAPE, entry))
    s = _scales(len(A))

    def is_right(A: Host, s: Host | None) -> bool:
        SA = cupy.asarray(np.zeros((_PATTERN.size, A.shape[1]), in_double(entry)))
        geometry.sparse_sign(A, _PATTERN.size).launch(cupy, *_uploaded(cupy, A, s), _PATTERN, SA)
        return _equal(SA, _sketching_matrix(len(A)) @ _scaled(A, s))

    return is_right(A, s) and is_right(np.asfortranarray(A), None)


def gradient(cupy: ModuleType, tile: Tiling, n: int, compensated: bool) -> bool:
    """The tile was made for n columns. One right-hand side more than a block takes makes blocks share their rows."""
    m = _TILES * tile.height - 1
    k = tile.rhs + 1
    wide = in_double(tile.entry)
    kernel = geometry.gradient((m, n), k, tile, _FEW_BLOCKS, compensated=compensated)

    def packed(A: Host, s: Host | None, X: Host, B: Host | None, R: Array | None) -> Host:
        partial = unwritten(cupy, kernel.shapes["partial"], wide)
        kernel.launch(cupy, *_uploaded(cupy, A, s, X, B), R, partial)
        return _sum_of_pairs(partial.get()).reshape(n + 1, k)

    A = whole_numbers((m, n), tile.entry)
    X = whole_numbers((n, k), wide)
    if tile.entry in SINGLE_TYPES and tile.term == wide:
        A = _with_subnormals(A)
        X[0] /= _SUBNORMAL
    s = _scales(m)
    B = whole_numbers((m, k), wide)
    R = unwritten(cupy, (m, k), wide)
    residual = B - _scaled(A, s) @ X
    expected = np.vstack([_adjoint(_scaled(A, s)) @ residual, _squares(residual)])
    if not (np.array_equal(packed(A, s, X, B, R), expected) and _equal(R, residual)):
        return False
    if not compensated:
        return np.array_equal(packed(A, None, X, None, None)[:-1], -_adjoint(_scaled(A)) @ (_scaled(A) @ X))

    # Two equal rows with huge, opposite residuals: a plain sum would lose the others.
    A[1] = A[0]
    expected = _adjoint(_scaled(A[2:])) @ B[2:]
    B[:2] = _swamping(tile.term) * np.array([[1], [-1]])
    return np.array_equal(packed(A, None, np.zeros_like(X), B, None)[:-1], expected)


def adjoint_product(cupy: ModuleType, term: DType, k: int, compensated: bool, upper_only: bool) -> bool:
    k = min(k, 67)  # More right-hand sides would not change the program, and these reach into a second patch.
    n = k if upper_only else 67
    A = whole_numbers((150, n), term)
    R = np.asfortranarray(whole_numbers((150, k), term)[::-1])
    kernel = geometry.adjoint_product(A, k, _FEW_BLOCKS, compensated=compensated, upper_only=upper_only)
    partial = unwritten(cupy, kernel.shapes["partial"], in_double(term))
    kernel.launch(cupy, *_uploaded(cupy, A, R), partial)
    found = partial.get().sum(axis=0).reshape(n, k)
    expected = _adjoint(_scaled(A)) @ R
    if upper_only:
        return np.array_equal(np.triu(found), np.triu(expected))
    return np.array_equal(found, expected)


def reduce_columns(cupy: ModuleType, entry: DType, reduction: geometry.Reduction) -> bool:
    M = _with_subnormals(whole_numbers((1100, 5), entry))
    M[701, 1] = -2 * _LARGEST  # a peak that only one thread sees
    if reduction == "Sum":
        M[[0, -1], 2] = 0
        expected = _scaled(M).sum(axis=0)
        M[[0, -1], 2] = _swamping(FLOAT64), -_swamping(FLOAT64)
    elif reduction == "Squares":
        expected = _squares(_scaled(M))
    else:
        expected = np.maximum(abs(M.real), abs(M.imag)).max(axis=0)

    def is_right(M: Host) -> bool:
        totals = unwritten(cupy, (1, M.shape[1]), geometry.reduced_type(entry, reduction))
        geometry.reduce_columns(M, reduction).launch(cupy, cupy.asarray(M), totals)
        return _equal(totals, expected[None, :])

    return is_right(M) and is_right(np.asfortranarray(M))


def mirror(cupy: ModuleType, entry: DType) -> bool:
    upper = np.triu(whole_numbers((19, 19), entry))
    G = cupy.asarray(np.where(np.tri(19, k=-1, dtype=bool), np.nan, upper))
    geometry.mirror(G).launch(cupy, G)
    return _equal(G, upper + np.triu(upper, 1).T)


def convert(cupy: ModuleType, entry: DType, result: DType) -> bool:
    A = whole_numbers((300, _SHAPE[1]), entry)
    A[:, 0] *= _SUBNORMAL

    def is_right(A: Host, s: Host | None) -> bool:
        copy = unwritten(cupy, A.shape, result)
        geometry.convert(A, copy).launch(cupy, *_uploaded(cupy, A, s), copy)
        return _equal(copy, _scaled(A, s))

    return is_right(A, None) and is_right(np.asfortranarray(A), _scales(len(A)))


def division(cupy: ModuleType, entry: DType, target: DType, wide: DType) -> bool:
    """Both kernels of division.cu."""
    m, n = _SHAPE
    A = whole_numbers((m, n), entry)
    B = whole_numbers((m, 2), target)
    s = _scales(m) / 32  # About half of the rows are then heavy.
    t = _scales(m)[::-1].copy()
    shift = whole_numbers((n,), wide)
    target_shift = whole_numbers((2,), wide)
    Y = unwritten(cupy, (m, n + 1), wide)
    E = unwritten(cupy, (m, 2), wide)
    flags = unwritten(cupy, (m,), wide)
    geometry.pack(A, B, Y).launch(cupy, *_uploaded(cupy, A, B, s, t, shift, target_shift), Y, E)
    packed_Y = _scaled(np.column_stack([np.ones(m), A - shift]), s)
    packed_E = _scaled(B - target_shift, t)
    if not (_equal(Y, packed_Y) and _equal(E, packed_E)):
        return False

    geometry.sieve(A, B, Y).launch(cupy, Y, E, flags)
    is_heavy = _squares(packed_Y.T) > HEAVY_LEVERAGE
    is_kept = ~is_heavy[:, None]
    return _equal(flags, is_heavy) and _equal(Y, packed_Y * is_kept) and _equal(E, packed_E * is_kept)


def csr(cupy: ModuleType, entry: DType, position: DType) -> bool:
    """All five kernels of csr.cu, on rows of unequal length with repeated and unsorted columns."""
    m, n, k = 71, 7, 2
    wide = in_double(entry)
    lengths = np.arange(m) % 11
    indptr = np.cumsum([0, *lengths]).astype(position)
    indices = np.random.default_rng(0).integers(n, size=indptr[-1]).astype(position)
    data = whole_numbers(indices.shape, entry)
    s = _scales(m)
    A = np.zeros((m, n), wide)
    np.add.at(A, (np.repeat(np.arange(m), lengths), indices), data)
    A *= s[:, None]
    X = whole_numbers((n, k), wide)
    B = whole_numbers((m, k), wide)
    matrix = SimpleNamespace(data=data, indices=indices, shape=(m, n), dtype=entry)
    arrays = _uploaded(cupy, data, indices, indptr, s)

    def run(name: str, **operands: Any) -> Host:
        """Return the sum of the arrays that start as zeros: those are the kernel's results."""
        shapes = {key: x.shape for key, x in operands.items() if isinstance(x, np.ndarray)}
        args = {key: cupy.asarray(x) if key in shapes else x for key, x in operands.items()}
        geometry.csr(name, matrix, m, shapes).launch(cupy, arrays, *args.values())
        total: Host = np.sum([args[key].get() for key in shapes if not operands[key].any()], axis=0)
        return total

    def zeros(*shape: int) -> Host:
        return np.zeros(shape, wide)

    gradient = (_adjoint(A) @ B).reshape(1, n * k)
    pairs = [
        (run("csr_block", M=zeros(m, n)), A),
        (run("csr_sparse_sign", S=_PATTERN, SA=zeros(_PATTERN.size, n)), _sketching_matrix(m) @ A),
        (run("csr_residual", X=X, B=B, R=zeros(m, k)), B - A @ X),
        (run("csr_adjoint", R=B, G=zeros(1, n * k), lost=None), gradient),
        (run("csr_adjoint", R=B, G=zeros(1, n * k), lost=zeros(1, n * k)), gradient),
        (run("csr_gram", G=zeros(n, n)), _adjoint(A) @ A),
    ]
    return all(np.array_equal(found, expected) for found, expected in pairs)


def _with_subnormals(A: Host) -> Host:
    """Return A with a first column of subnormal numbers, if it is in single precision."""
    if A.dtype in SINGLE_TYPES:
        A[:, 0] *= _SUBNORMAL
    return A


def _swamping(dtype: DType) -> float:
    """Return a number beside which this type cannot hold a small whole one."""
    return 2.0**30 if dtype in SINGLE_TYPES else 2.0**60


def _scales(m: int) -> Host:
    return np.where(np.arange(m) % 3 == 1, 2.0, 1.0)


def _sketching_matrix(m: int) -> Host:
    rows, values = _PATTERN.entries(0, m)
    S = np.zeros((_PATTERN.size, m))
    S[rows, np.arange(m)[:, None]] = values
    return S


def _scaled(A: Host, s: Host | None = None) -> Host:
    """Return diag(s)·A in double precision."""
    wide: Host = A.astype(in_double(A.dtype))
    if s is not None:
        wide *= s[:, None]
    return wide


def _adjoint(A: Host) -> Host:
    return A.conj().T


def _squares(M: Host) -> Host:
    squares: Host = (M.real**2 + M.imag**2).sum(axis=0)
    return squares


def _sum_of_pairs(rows: Host) -> Host:
    """Return the sum of rows that are by turns high and low parts. Huge high parts cancel before they can swamp."""
    total: Host = rows[::2].sum(axis=0) + rows[1::2].sum(axis=0)
    return total


def _uploaded(cupy: ModuleType, *arrays: Host | None) -> tuple[Array | None, ...]:
    return tuple(None if x is None else cupy.asarray(x) for x in arrays)


def _equal(found: Array, expected: Host) -> bool:
    return np.array_equal(found.get(), expected)
