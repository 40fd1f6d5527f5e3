"""Each pass of the CUDA back end against NumPy, to within the worst case of rounding."""

from contextlib import contextmanager
from importlib import import_module
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse

from sketchls._backends.cuda import launch, proof
from sketchls._backends.pattern import SignPattern

TYPES = ["float32", "float64", "complex64", "complex128"]
ARITHMETIC = [(np.dtype(entry), np.dtype(term)) for entry, term in ["ff", "fd", "dd", "FF", "FD", "DD"]]
"""Each type of A, with each type in which its entries may be multiplied."""
LAYOUTS = ["rows", "columns", "strided", "reversed", "broadcast"]
U = 2.0**-53
PATTERN = SignPattern(seed=2**64 - 5, size=23, nnz=5, offset=2**33 + 1)


def draw(rng, shape, dtype):
    x = rng.standard_normal(shape)
    kind = np.dtype(dtype).kind
    if kind == "c":
        x = x + 1j * rng.standard_normal(shape)
    return (x > 0 if kind == "b" else 10 * x).astype(dtype)


def arrange(cupy, x, layout):
    """The matrix or vector x on the device. "broadcast" repeats its first row instead."""
    match layout:
        case "rows":
            return cupy.asarray(x)
        case "columns":
            return cupy.asarray(x.T.copy()).T
        case "strided":
            return cupy.asarray(x.repeat(2, axis=0).repeat(3, axis=-1))[::2][..., ::3]
        case "reversed":
            return cupy.flip(cupy.asarray(np.flip(x).T.copy()).T)
        case "broadcast":
            return cupy.broadcast_to(cupy.asarray(x[:1]), x.shape)


def sparse_class(name):
    """One of CuPy's sparse classes, by its name."""
    if not hasattr(module := import_module("cupyx.scipy.sparse"), name):
        pytest.skip(f"this CuPy has no {name}")
    return getattr(module, name)


def assert_rounded(result, expected, magnitude, terms):
    """Both are sums of so many rounded complex products, whose absolute values add up to `magnitude`."""
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    assert np.all(abs(result.get() - expected) <= 4 * (terms + 4) * U * magnitude), "more than rounding"


class Case:
    """A matrix on the device, with operands for every pass, and their twins on the host."""

    prefix = ""

    def __init__(self, backend, A, dense, magnitude, *, k, layout, optional):
        rng = np.random.default_rng(1)
        (m, n), dtype = dense.shape, np.result_type(dense, float)
        shapes = {"s": ((m,), float), "X": ((n, k), dtype), "B": ((m, k), dtype)}
        self.device = {name: arrange(backend.cupy, draw(rng, *spec), layout) for name, spec in shapes.items()}
        s, self.X, self.B = (x.get() for x in self.device.values())
        if not optional:
            s, self.B = np.ones(m), np.zeros_like(self.B)
            self.device.update(s=None, B=None)
        self.backend, self.matrix = backend, A
        self.A, self.magnitude = s[:, None] * dense, abs(s[:, None] * magnitude)
        self.R, self.R_magnitude = self.B - self.A @ self.X, abs(self.B) + self.magnitude @ abs(self.X)
        self.terms = 3 * (m + n)  # Up to three duplicates of an entry.

    def run(self, name, *args):
        return getattr(self.backend, self.prefix + name)(self.matrix, self.device["s"], *args)

    def check_sparse_sign(self, S=PATTERN):
        m = len(self.A)
        rows, values = S.entries(0, m)
        dense = np.zeros((S.size, m))
        dense[rows, np.arange(m)[:, None]] = values
        assert_rounded(self.run("sparse_sign", S), dense @ self.A, abs(dense) @ self.magnitude, self.terms)

    def check_gradient(self):
        G, squares = self.run("gradient", self.device["X"], self.device["B"])
        assert_rounded(G, self.A.conj().T @ self.R, self.magnitude.T @ self.R_magnitude, self.terms)
        assert_rounded(squares, (abs(self.R) ** 2).sum(0), (self.R_magnitude**2).sum(0), 2 * self.terms)
        return G.get(), squares.get()

    def check_packed_gradient(self, layout="rows"):
        R = arrange(self.backend.cupy, np.full_like(self.R, np.nan), layout)
        packed = self.run("packed_gradient", self.device["X"], self.device["B"], R)
        assert packed.flags.c_contiguous
        assert_rounded(R, self.R, self.R_magnitude, self.terms)
        np.testing.assert_array_equal(packed.get(), np.vstack(self.check_gradient()))

    def check_residual(self):
        R = self.run("residual", self.device["X"], self.device["B"])
        assert_rounded(R, self.R, self.R_magnitude, self.terms)

    def check_gradient_and_residual(self):
        G, R = self.run("gradient_and_residual", self.device["X"], self.device["B"])
        assert_rounded(G, self.A.conj().T @ self.R, self.magnitude.T @ self.R_magnitude, self.terms)
        assert_rounded(R, self.R, self.R_magnitude, self.terms)

    def check_normal_equations(self):
        G, H = self.run("normal_equations", self.backend.from_host(self.R))
        assert_rounded(G, self.A.conj().T @ self.A, self.magnitude.T @ self.magnitude, 3 * self.terms)
        assert_rounded(H, self.A.conj().T @ self.R, self.magnitude.T @ abs(self.R), self.terms)

    def check_block(self):
        rows = slice(len(self.A) // 3, len(self.A) - len(self.A) // 4)
        assert_rounded(self.run("block", rows), self.A[rows], self.magnitude[rows], 3)

    def check(self):
        self.check_sparse_sign()
        self.check_gradient()
        self.check_residual()
        self.check_block()
        if self.A.shape[1] < 200:
            self.check_normal_equations()


def dense_case(backend, shape, dtype="float64", layout="rows", *, k=2, optional=True):
    A = arrange(backend.cupy, draw(np.random.default_rng(0), shape, dtype), layout)
    dense = A.get().astype(np.result_type(dtype, float))
    return Case(backend, A, dense, dense, k=k, layout=layout, optional=optional)


def csr_case(backend, shape, dtype="float64", index="int32", *, per_row=5, k=2, optional=True):
    """Rows are unsorted, hold duplicates, and have from 0 to 2·per_row entries."""
    rng = np.random.default_rng(0)
    m, n = shape
    rows = [rng.permutation(3 * n)[: rng.integers(2 * per_row + 1)] % n for _ in range(m)]
    indices, indptr = np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    data = draw(rng, indices.shape, dtype)
    host, dense, magnitude = (
        scipy.sparse.csr_array((values, indices, indptr), shape)
        for values in (data, data.astype(np.result_type(dtype, float)), abs(data).astype(float))
    )
    A = sparse_class("csr_matrix")(host)
    A.indices, A.indptr = (backend.cupy.asarray(x.astype(index)) for x in (indices, indptr))
    case = Case(backend, A, dense.toarray(), magnitude.toarray(), k=k, layout="reversed", optional=optional)
    case.prefix = "csr_"
    return case


@contextmanager
def mutated(file, old, new, occurrence=0, *, proofs=False):
    """Within this context, the back end compiles the file with one fault in it. It notices only if `proofs`."""
    parts = launch.source(file).split(old)
    assert len(parts) > occurrence + 1, "the source no longer has that text"
    code = old.join(parts[: occurrence + 1]) + new + old.join(parts[occurrence + 1 :])
    source = launch.source
    with (
        patch.object(launch, "source", lambda name: code if name == file else source(name)),
        patch.object(launch, "load", launch.load.__wrapped__),
        patch.object(launch, "declared_parameters", launch.declared_parameters.__wrapped__),
        patch.object(proof, "proven", set()),
        patch.object(proof, "flaws", {}),
        patch.object(proof, "_flaw", proof._flaw if proofs else lambda *args: None),
    ):
        yield
