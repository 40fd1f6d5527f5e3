"""A back end that solves a problem on the CPU, and works out when a card would have finished.

The solver runs unchanged, plan and all. Its own time, in Python and in the host's share of the n×n work, is measured.
Whatever it asks of the device is priced by `_backends/cuda/model.py`, and joins a queue for which it sometimes waits.

A first solve does the device's work with NumPy, and records the results. Later solves replay them, which takes next to
no time and leaves the host's caches as they would be beside a card. Only those solves are timed.
"""

import contextlib
import time
from collections import Counter
from functools import partial

import numpy as np
import scipy.linalg

from sketchls._backends import CPU, Backend
from sketchls._backends.cuda import CudaBackend
from sketchls._backends.cuda.model import ASSUMED, BUS, LAUNCH, WAIT, Model, Work
from sketchls._backends.running import batch_height, seed_height

DOUBLE = np.dtype(float)
KERNEL_SECONDS = 3e-6  # the least that the device spends on a launch
FREE_FUNCTIONS = {"broadcast_to", "diagonal", "flip", "real", "imag", "reshape", "result_type", "can_cast", "shape"}
"""NumPy's functions whose twins in CuPy launch nothing."""


class Timeline:
    """The clocks of the host and of the device, in seconds since `start`."""

    def __init__(self):
        self._tape = []
        self._replay = None
        self.start()

    def start(self):
        """Begin a solve. It is replayed, if one has been recorded."""
        self._replay = iter(self._tape) if self._tape else None
        self.counts = Counter()
        self.seconds = Counter()
        self._device_free = 0.0
        self._origin = time.perf_counter()

    @property
    def now(self):
        return time.perf_counter() - self._origin

    def queue(self, name, compute, price):
        """Return the result of `compute`. The device spends `price(result)` on it, while the host goes on."""
        entered = self.now
        if self._replay is None:
            result = compute()
            work = price(result)
            self._tape.append((result, work))
        else:
            result, work = next(self._replay)
        device_seconds = max(work.seconds, work.launches * KERNEL_SECONDS)
        queued = entered + work.launches * LAUNCH
        self._device_free = max(max(self._device_free, entered + LAUNCH) + device_seconds, queued)
        self.counts["launches"] += work.launches
        self.seconds["launching"] += work.launches * LAUNCH
        self.seconds[name] += device_seconds
        self._set_host_clock(queued)
        return result

    def wait(self):
        """Hold the host until the device has finished."""
        entered = self.now
        resumed = max(entered, self._device_free) + WAIT
        self.counts["waits"] += 1
        self.seconds["waiting"] += resumed - entered
        self._set_host_clock(resumed)

    def _set_host_clock(self, seconds):
        self._origin = time.perf_counter() - seconds


class DeviceArray(np.ndarray):
    """An array on the card. Each operation on it is a launch, and moves its operands through memory once."""

    card = None
    timeline = None

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        return _operate(getattr(ufunc, method), inputs, options, is_product=ufunc is np.matmul)

    def __array_function__(self, function, types, args, options):
        if function.__name__ in FREE_FUNCTIONS:
            return on_device(function(*_plain(args), **options))
        return _operate(function, args, options, is_product=False)

    def __bool__(self):
        raise TypeError("The solver may wait for the device only in `to_host`.")


def _operate(function, args, options, is_product):
    def compute():
        return on_device(function(*_plain(args), **{name: _plain(value) for name, value in options.items()}))

    def price(result):
        operands = [x for x in (*args, result) if isinstance(x, np.ndarray)]
        seconds = _moving(sum(x.nbytes for x in operands))
        if is_product:
            flops = 2 * args[0].size * args[1].size / len(args[1])
            seconds = max(seconds, Model(DeviceArray.card, 1, 1, DOUBLE).product_seconds(flops, DOUBLE))
        is_join = bool(args) and isinstance(args[0], list | tuple)  # CuPy copies each part by itself.
        return Work(seconds, launches=len(args[0]) if is_join else 1)

    return DeviceArray.timeline.queue("small steps", compute, price)


def _moving(size):
    """Return the seconds that the card takes to read or write so many bytes."""
    return size / (ASSUMED.streaming * DeviceArray.card.bandwidth)


def _plain(x):
    if isinstance(x, list | tuple):
        return type(x)(map(_plain, x))
    return x.view(np.ndarray) if isinstance(x, DeviceArray) else x


def on_device(x):
    if isinstance(x, tuple):
        return tuple(map(on_device, x))
    return np.asarray(x).view(DeviceArray) if isinstance(x, np.ndarray | np.generic) else x


class Simulated(Backend):
    """Stands for the CUDA back end, and for an m×n matrix whose rows are like those of a shorter one.

    `matrix` takes no memory. A pass over it is made over the short one, and scaled up.
    """

    is_accelerator = True
    sketch_by_cholesky = CudaBackend.sketch_by_cholesky
    sums_exactly = CudaBackend.sums_exactly
    hosted_columns = CudaBackend.hosted_columns
    block_elements = CudaBackend.block_elements
    block_rows = CudaBackend.block_rows
    rates = CudaBackend.rates
    modelled_costs = CudaBackend.modelled_costs
    qr_seconds = CudaBackend.qr_seconds
    cholesky_seconds = CudaBackend.cholesky_seconds

    def __init__(self, card, short, m):
        super().__init__(np, "cpu")
        self.card = DeviceArray.card = card
        self.timeline = DeviceArray.timeline = Timeline()
        self.matrix = on_device(np.broadcast_to(short[:1], (m, short.shape[1])))
        self._short = short
        self._copies = m / len(short)
        self._model = Model(card, m, short.shape[1], short.dtype)
        self._term = DOUBLE

    def _queue(self, name, work, compute, *args):
        return self.timeline.queue(name, lambda: on_device(compute(*_plain(args))), lambda result: work)

    # Transfers

    def to_host(self, x):
        host = self.timeline.queue("transfers", lambda: _plain(x).copy(), lambda host: Work(host.nbytes / BUS, 1))
        self.timeline.counts["bytes to the host"] += host.nbytes
        self.timeline.wait()
        return host.copy()

    def pair_to_host(self, first, second):
        both = self.to_host(np.concatenate([first.ravel(), second.ravel()]))
        return both[: first.size].reshape(first.shape), both[first.size :].reshape(second.shape)

    def from_host(self, x):
        self.timeline.counts["bytes to the device"] += x.nbytes
        return self._queue("transfers", Work(x.nbytes / BUS, 1), np.array, x)

    # Small steps

    def cast(self, x, dtype):
        return x if x.dtype == dtype else self._queue("small steps", Work(_moving(3 * x.nbytes), 1), np.array, x, dtype)

    def zeros(self, shape, dtype):
        return self._queue("small steps", Work(0, 1), np.zeros, shape, dtype)

    def eye(self, n, dtype):
        return self._queue("small steps", Work(0, 2), partial(np.eye, n, dtype=dtype))

    def nonzero(self, x):
        return np.where(x == 0, 1, x)

    def squares(self, M):
        launches = 1 if len(M) < 8192 else 2
        return self._queue("small steps", Work(_moving(M.nbytes), launches), CPU.squares, M.view(np.ndarray))

    def gram(self, M):
        work = Work(self._model.product_seconds(M.size * M.shape[1], DOUBLE), 2)
        return self._queue("n×n work", work, CPU.gram, M)

    def cholesky(self, G):
        R = self._queue("n×n work", self._model.cholesky(), CPU.cholesky, G)
        self.timeline.wait()  # for cuSOLVER's status
        return R if R is None or self.all_finite(R) else None

    def solve_triangular(self, R, B, *, adjoint=False):
        solve = partial(scipy.linalg.solve_triangular, trans="T" if adjoint else "N", check_finite=False)
        return self._queue("n×n work", self._model.solve_triangular(B.shape[1]), solve, R, B)

    def triangle(self, M):
        work = Model(self.card, *M.shape, DOUBLE).householder(DOUBLE)
        return self._queue("QR", work, partial(np.linalg.qr, mode="r"), M)

    # Passes

    def _shortened(self, M):
        """Return the rows that stand for a tall array."""
        if M is None:
            return None
        return self._short if M.strides[0] == 0 else _plain(M)[: len(self._short)]

    def block(self, A, s, rows):
        if A.strides[0]:
            return super().block(A, s, rows)
        height, n = A[rows].shape
        work = Work(_moving(height * n * (A.itemsize + DOUBLE.itemsize)), int(A.dtype != DOUBLE))
        return self._queue("small steps", work, lambda: np.resize(self._short[:height].astype(DOUBLE), (height, n)))

    @contextlib.contextmanager
    def relaxed_passes(self, u, column_norms, s):
        self._term = self._short.dtype
        yield
        self._term = DOUBLE

    def gradient(self, A, s, X, B):
        def compute(X):
            G, squares = CPU.gradient(self._short, None, X, self._shortened(B))
            return self._copies * G, self._copies * squares

        self.timeline.counts["gradients"] += 1
        work = self._model.gradient(X.shape[1], self._term, is_fresh=B is not None)
        return self._queue("gradients", work, compute, X)

    def normal_equations(self, A, s, B):
        if A.strides[0]:
            work = Model(self.card, *A.shape, DOUBLE).gram()
            return self._queue("preview", work, CPU.normal_equations, A, None, B)

        def compute():
            G, H = CPU.normal_equations(self._short, None, self._shortened(B))
            return self._copies * G, self._copies * H

        return self._queue("Gram matrix", self._model.gram(), compute)

    def single_normal_equations(self, A, s, B):
        def compute():
            """Return the sums with random errors of the size that the tests hold product.cu to."""
            G, H = CPU.normal_equations(self._short, None, self._shortened(B))
            norms = np.sqrt(G.diagonal())
            noise = np.triu(np.random.default_rng(0).standard_normal(G.shape))
            errors = 2 * 2.0**-24 / len(A) ** 0.5 * np.outer(norms, norms) * (noise + noise.T)
            return self._copies * (G + errors), self._copies * H

        return self._queue("float32 Gram matrix", self._model.single_gram(), compute)

    def sparse_sign(self, A, s, S):
        work = Model(self.card, *A.shape, A.dtype).sketch(S.nnz)
        return self._queue("sketch", work, lambda: self._copies**0.5 * CPU.sparse_sign(self._shortened(A), None, S))

    def whole_triangle(self, B):
        """Return `Matrix.triangle`, priced as the running factor."""

        def compute():
            both = np.hstack([self._short, self._shortened(B)])
            return self._copies**0.5 * np.linalg.qr(both, mode="r")[: self._short.shape[1]]

        n = self._short.shape[1]
        work = self._model.running_factor(1, seed_height(self, n, n + 1), batch_height(self, n, n + 1))
        return self._queue("running factor", work, compute)
