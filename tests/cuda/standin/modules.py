"""Putting the stand-in where `import cupy` finds it.

It has a function only if the installed CuPy has it, and accepts only the arguments that CuPy's does. The real
array-api-compat wrappers run on top.
"""

import sys
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module
from types import ModuleType, SimpleNamespace

import array_api_compat
import cupy
import cupyx
import numpy as np
from cupyx.scipy.sparse import _util as sparse_util
from standin import emulator, libraries, sparse
from standin.array import matmul, ndarray, on_device
from standin.device import GPU, Device
from standin.signatures import check_call

# The size of these functions' results depends on the data, so CuPy waits for it.
WAITING = {"argwhere", "compress", "flatnonzero", "nonzero", "unique"}


@contextmanager
def installed():
    """Within this context, `cupy` and `cupyx` are the stand-in."""
    modules = _modules()
    hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if _is_replaced(name)}
    sys.modules.update(modules)
    vars(array_api_compat).pop("cupy", None)
    GPU.__init__()
    try:
        array_api_compat.cupy = import_module("array_api_compat.cupy")
        if "cupyx.scipy.sparse.linalg" not in sys.modules:
            _load_linear_operator()
        yield modules["cupy"]
    finally:
        modules.update({name: sys.modules.pop(name) for name in list(sys.modules) if _is_replaced(name)})
        vars(array_api_compat).pop("cupy", None)
        sys.modules.update(hidden)


def _is_replaced(name):
    return name.startswith(("cupy", "array_api_compat.cupy"))


def _checked(real, function):
    def call(*args, **kwargs):
        check_call(real, *args, **kwargs)
        return function(*args, **kwargs)

    return call


def _mirror(real, twin):
    """Whatever one of CuPy's modules shares with NumPy's."""
    names = {}
    for name in dir(real):
        ours, theirs = getattr(real, name), vars(twin).get(name)
        if name.startswith("_") or name not in vars(twin) or isinstance(ours, ModuleType):
            continue
        if ours is theirs or not callable(ours):
            names[name] = ours
        elif name in WAITING:
            names[name] = _checked(ours, partial(_wait_for, theirs))
        else:
            names[name] = _checked(ours, partial(on_device, theirs))
    return names


def _wait_for(function, *args, **kwargs):
    GPU.synchronisations += 1
    return on_device(function, *args, **kwargs)


def _array(obj, dtype=None, copy=True, order="K"):
    if not isinstance(obj, ndarray):
        return ndarray(np.array(obj, dtype, order=order))
    memory = np.array(obj.memory, dtype, copy=copy if obj.device.id == GPU.current else True, order=order)
    return obj if memory is obj.memory else ndarray(memory)


def _empty(shape, dtype=float, order="C"):
    return ndarray(np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else -1, dtype, order))


def _random_state(seed):
    uniform = np.random.default_rng(seed).uniform
    return SimpleNamespace(uniform=lambda low, high, size: ndarray(uniform(low, high, size)))


@cache
def _modules():
    modules = {}

    def add(path, /, **names):
        modules[path] = module = ModuleType(path)
        vars(module).update(names, __path__=[])
        parent, _, child = path.rpartition(".")
        if parent in modules:
            setattr(modules[parent], child, module)
        return module

    special = {
        "array": _array,
        "asarray": lambda a, dtype=None: _array(a, dtype, copy=None),
        "asnumpy": lambda a: a.get() if isinstance(a, ndarray) else np.asarray(a),
        "empty": _empty,
        "get_default_memory_pool": GPU.pool,
        "matmul": partial(on_device, matmul),
        "RawModule": emulator.RawModule,
    }
    special = {name: _checked(getattr(cupy, name), function) for name, function in special.items()}
    root = add("cupy", **_mirror(cupy, np) | special | {"ndarray": ndarray, "isscalar": np.isscalar})
    root.__version__ = cupy.__version__
    root._core = SimpleNamespace(ndarray=ndarray)
    add("cupy.random", RandomState=_random_state)
    add("cupy.fft", **_mirror(cupy.fft, np.fft))
    add("cupy.cuda", Device=Device, memory=SimpleNamespace(OutOfMemoryError=cupy.cuda.memory.OutOfMemoryError))
    add("cupy.cuda.nvrtc", getVersion=lambda: (12, 9))
    add("cupy.cuda.cusolver")
    add("cupy.cuda.compiler", CompileException=cupy.cuda.compiler.CompileException)
    add("cupy.cuda.device", Device=Device)
    add(
        "cupy.cuda.runtime",
        getDevice=lambda: GPU.current,
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: 12090,
        getDeviceCount=lambda: 2,
        getDeviceProperties=lambda device: {"name": b"stand-in %d" % device},
    )
    add("cupy_backends.cuda.libs", cublas=libraries.cublas, cusolver=libraries.cusolver)

    util = libraries.linalg_util(root)
    borrow = partial(libraries.borrow, cupy=root, cublas=libraries.cublas, _util=util)
    factor = borrow("cupy/linalg/_decomposition.py")
    own = {"qr": factor.qr, "cholesky": factor.cholesky, "_util": util}
    add("cupy.linalg", **_mirror(cupy.linalg, np.linalg) | own)
    blas = borrow("cupy/cublas.py")
    add("cupy.cublas", gemm=blas.gemm, syrk=blas.syrk)

    add("cupyx", errstate=cupyx.errstate)
    add("cupyx.lapack", gels=borrow("cupyx/lapack.py", _cupy=root, _numpy=np, _cublas=libraries.cublas).gels)
    add("cupyx.scipy")
    add(
        "cupyx.scipy.linalg",
        solve_triangular=borrow("cupyx/scipy/linalg/_solve_triangular.py").solve_triangular,
    )
    kinds = {"spmatrix": sparse.spmatrix, "sparray": sparse.sparray, "issparse": sparse.issparse}
    add("cupyx.scipy.sparse", **sparse.CLASSES, **kinds, _util=sparse_util)
    return modules


def _load_linear_operator():
    """CuPy's own LinearOperator, which is pure Python."""
    module = sys.modules["cupyx.scipy.sparse.linalg"] = ModuleType("cupyx.scipy.sparse.linalg")
    exec((libraries.SITE / "cupyx/scipy/sparse/linalg/_interface.py").read_text(), vars(module))
    sys.modules["cupyx.scipy.sparse"].linalg = module
