"""What people bring: it is either solved as the clean array would be, or refused with the cause."""

import re
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from reference import METHODS, gaussian, relative_error

from sketchls import SRTT, Gaussian, SparseSign, backward_error, factorize, lstsq, solve

A = np.random.default_rng(1).integers(0, 9, (600, 4)).astype(float)
b = np.random.default_rng(2).integers(0, 9, 600).astype(float)


def changed(array, index, value):
    array = array.astype(np.result_type(array, np.asarray(value)))
    array[index] = value
    return array


def unaligned(array):
    memory = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    memory[...] = array
    return memory


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": np.ndarray.tolist,
    "int8": lambda x: x.astype(np.int8),
    "uint64": lambda x: x.astype(np.uint64),
    "big-endian": lambda x: x.astype(">f8"),
    "objects": lambda x: np.vectorize(Decimal, otypes=[object])(x),
    "nothing masked": np.ma.array,
    "column-major": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
    "sliced": lambda x: np.concatenate([x, np.full_like(x, np.nan)], axis=-1)[..., : x.shape[-1]],
    "reversed": lambda x: np.flip(np.flip(x).copy()),
    "unaligned": unaligned,
    "read-only": read_only,
    "pandas": lambda x: pd.DataFrame(x) if x.ndim == 2 else pd.Series(x),
    "nullable": lambda x: (pd.DataFrame(x) if x.ndim == 2 else pd.Series(x)).astype("Int64"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["auto", "spir"])
def test_forms_of_one_array(method, form, kernels):
    given = [FORMS[form](x) for x in (A, b, b + 1)]
    x = solve(given[0], given[1], weights=given[2], method=method).x
    assert (type(x), x.dtype) == (np.ndarray, np.float64)
    assert relative_error(x, np.linalg.lstsq(A * np.sqrt(b + 1)[:, None], b * np.sqrt(b + 1))[0]) < 1e-13
    for after, before in zip(given, (A, b, b + 1), strict=True):
        np.testing.assert_array_equal(np.asarray(after, float), before)


@pytest.mark.parametrize("method", ["auto", "spir"])
def test_bool_half_and_matrix(method, kernels):
    assert (
        relative_error(solve(A > 4, b > 4, method=method).x, np.linalg.lstsq(1.0 * (A > 4), 1.0 * (b > 4))[0]) < 1e-13
    )
    half = solve(A.astype(np.float16), b.astype(np.float16), method=method).x
    np.testing.assert_allclose(half, np.linalg.lstsq(A, b)[0].astype(np.float32), rtol=1e-5, strict=True)
    with pytest.warns(PendingDeprecationWarning):
        matrix = np.matrix(A)
    np.testing.assert_array_equal(solve(matrix, b, method=method).x, solve(A, b, method=method).x, strict=True)


def test_a_table_of_mixed_columns():
    table = pd.DataFrame({"f": A[:, 0], "b": A[:, 1] > 4, "i": pd.array(A[:, 2], "Int64"), "n": pd.array(A[:, 3] > 4)})
    clean = np.column_stack([A[:, 0], A[:, 1] > 4, A[:, 2], A[:, 3] > 4])
    assert relative_error(solve(table, b).x, np.linalg.lstsq(clean, b)[0]) < 1e-13
    table.loc[17, "i"] = pd.NA
    with pytest.raises(ValueError, match=re.escape("A[17, 2] (column 'i') is NaN or missing")):
        solve(table, b)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, complex(0, np.nan)])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_the_first_nonfinite_entry_of_a_is_named(method, wide, value, kernels, capfd):
    bad = changed(changed(A, (450, 3), value), (77, 2), value)
    with pytest.raises(ValueError, match=re.escape("A[2, 77] is " if wide else "A[77, 2] is ")):
        solve(bad.T if wide else bad, b[:4] if wide else b, method=method)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "call",
    [
        factorize,
        lambda A: solve(A, b, weights=changed(b, 5, 1e-300)),
        lambda A: solve(A, b, sketch=Gaussian()),
        lambda A: solve(A, b, sketch=SRTT()),
        lambda A: solve(A, b[:, None][:, :0]),
        lambda A: lstsq(A, b),
        lambda A: backward_error(A, b, np.ones(4)),
        SparseSign().apply,
    ],
)
def test_nan_is_found_by_every_entry_point(call):
    with pytest.raises(ValueError, match=re.escape("[5, 1] is NaN")):
        call(changed(A, (5, 1), np.nan))


REFUSED = [
    (ValueError, "b[9] is NaN", {"b": changed(b, 9, np.nan)}),
    (ValueError, "b[9, 1] is infinite", {"b": changed(A, (9, 1), np.inf)}),
    (ValueError, "b[1] is NaN or missing", {"b": [1, None, *b[2:]]}),
    (ValueError, "b[1] is NaN or missing", {"b": [1, pd.NA, *b[2:]]}),
    (ValueError, "weights[3] is infinite", {"weights": changed(b, 3, np.inf)}),
    (ValueError, "weights[3] is NaN", {"weights": changed(b, 3, np.nan)}),
    (ValueError, "weights[3] is negative", {"weights": changed(b, 3, -1e-30)}),
    (TypeError, "weights is complex", {"weights": b + 0j}),
    (ValueError, "weights has shape (599,)", {"weights": b[1:]}),
    (ValueError, "weights has shape ()", {"weights": 2.0}),
    (ValueError, "ridge is NaN", {"ridge": np.nan}),
    (ValueError, "ridge[2] is infinite", {"ridge": [0, 1, np.inf, 1]}),
    (ValueError, "ridge is negative", {"ridge": -1}),
    (ValueError, "ridge[1] is negative", {"ridge": [0, -1, 1, 1]}),
    (ValueError, "ridge is indefinite", {"ridge": np.diag([1, 1, 1, -1e-20])}),
    (ValueError, "ridge is indefinite", {"ridge": np.ones((4, 4)) - np.eye(4)}),
    (ValueError, "ridge is not symmetric", {"ridge": np.tri(4)}),
    (ValueError, "ridge has shape (3,)", {"ridge": np.ones(3)}),
    (TypeError, "ridge is complex", {"ridge": 1j}),
    (TypeError, "ridge holds text", {"ridge": "auto"}),
    (TypeError, "ridge is of type NoneType", {"ridge": None}),
    (ValueError, "x0[0] is NaN", {"x0": [np.nan, 0, 0, 0]}),
    (ValueError, "x0 has shape (5,)", {"x0": np.ones(5)}),
    (TypeError, "x0 is complex", {"x0": np.ones(4) * 1j}),
    (ValueError, "does not iterate", {"x0": np.ones(4), "method": "direct"}),
    (ValueError, "b has shape (599,), but A has shape (600, 4)", {"b": b[1:]}),
    (ValueError, "b has shape (1, 600)", {"b": b[None]}),
    (ValueError, "pass A[:, None]", {"A": b}),
    (ValueError, "pass b.reshape(600, -1)", {"b": np.ones((600, 2, 2))}),
    (ValueError, "rows of different lengths", {"A": [[1, 2], [3]]}),
    (ValueError, "A[7, 0] is masked", {"A": np.ma.array(A, mask=changed(0 * A, (7, 0), 1))}),
    (TypeError, "A holds text", {"A": A.astype(str)}),
    (TypeError, "A[0, 1] is '2'", {"A": np.array([[1, "2"]], object)}),
    (TypeError, "A['c'] holds text", {"A": pd.DataFrame({"x": b, "c": pd.Categorical(b)})}),
    (TypeError, "A['t'] holds values of type datetime64", {"A": pd.DataFrame({"x": b, "t": b.astype("M8[s]")})}),
    (TypeError, "A is of type dict", {"A": {}}),
    (ValueError, "ends of the floating-point range", {"A": A * 1e307}),
    (ValueError, "solution is too large", {"A": A * 1e-200, "b": b * 1e200}),
    (ValueError, "solution is too small", {"A": A * 1e200, "b": b * 1e-200}),
    (ValueError, "solution is too large", {"A": A.astype("f") * 1e-30, "b": b.astype("f") * 1e30}),
    (ValueError, "method is 'qr'. Choose from 'auto', 'spir'", {"method": "qr"}),
    (TypeError, "method is None", {"method": None}),
    (ValueError, "tol is -1", {"tol": -1}),
    (ValueError, "tol is nan", {"tol": np.nan}),
    (TypeError, "tol is '1e-8'", {"tol": "1e-8"}),
    (ValueError, "rcond is -1", {"rcond": -1}),
    (ValueError, "max_iter is -1", {"max_iter": -1}),
    (TypeError, "max_iter is 2.5", {"max_iter": 2.5}),
    (TypeError, "callback is 3", {"callback": 3}),
    (TypeError, "progress is 'yes'", {"progress": "yes"}),
    (ValueError, "rng is -1", {"rng": -1}),
    (TypeError, "rng is 0.5", {"rng": 0.5}),
    (TypeError, "sketch is 'gaussian'", {"sketch": "gaussian"}),
    (ValueError, "sketch has size=3", {"sketch": SparseSign(3)}),
    (ValueError, "method='direct' uses none", {"sketch": SparseSign(), "method": "direct"}),
]
if np.finfo(np.longdouble).eps < np.finfo(float).eps:
    REFUSED.append((TypeError, "A is longdouble", {"A": A.astype(np.longdouble)}))


@pytest.mark.parametrize(("error", "message", "arguments"), REFUSED, ids=[case[1] for case in REFUSED])
def test_refused(error, message, arguments):
    with pytest.raises(error, match=re.escape(message)):
        solve(**{"A": A, "b": b, **arguments})


def test_a_factor_that_cannot_fit_is_refused_at_once():
    huge = np.broadcast_to(1.0, (3_000_000, 1_000_000))
    with pytest.raises(MemoryError, match=r"1,000,000×1,000,000 factor.* needs [\d,.]+ GB"):
        solve(huge, np.ones(3_000_000))


@pytest.mark.parametrize("form", ["plain", "column-major", "reversed", "big-endian", "pandas", "single", "wide"])
@pytest.mark.parametrize("method", ["auto", "spir", "direct"])
@pytest.mark.slow
def test_a_is_not_copied(method, form, rng):
    plain = gaussian(rng, (150_000, 100))
    forms = {**FORMS, "plain": np.asarray, "single": np.float32, "wide": np.transpose}
    given = forms[form](plain)
    rhs, weights = gaussian(rng, len(given), complex), rng.random(len(given))
    solve(given, rhs, weights=weights, ridge=1.0, method=method)  # compiles
    tracemalloc.start()
    solve(given, rhs, weights=weights, ridge=1.0, method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plain.nbytes / 2.5


class TestOtherLibraries:
    def test_a_tensor_that_requires_gradients(self):
        torch = pytest.importorskip("torch")
        with pytest.raises(ValueError, match=re.escape("A.detach()")):
            factorize(torch.tensor(A, requires_grad=True))
        assert solve(torch.tensor(A, requires_grad=True), torch.tensor(b)).x.requires_grad

    def test_unusual_tensors(self):
        torch = pytest.importorskip("torch")
        expected = np.linalg.lstsq(A, b)[0]
        assert relative_error(solve(torch.tensor(A * 1j).conj(), b).x.numpy(), 1j * expected) < 1e-13
        x = solve(torch.tensor(A).bfloat16(), torch.tensor(b).bfloat16()).x
        assert x.dtype == torch.float32
        assert relative_error(x.numpy(), expected) < 1e-6

    @pytest.mark.parametrize("name", ["torch", "jax.numpy"])
    def test_the_kernels_read_the_callers_memory(self, name, monkeypatch, kernels):
        from sketchls._backends.cpu import compiled

        xp, seen, gradient = pytest.importorskip(name), [], compiled.gradient
        monkeypatch.setattr(compiled, "gradient", lambda A, *rest: seen.append(A) or gradient(A, *rest))
        given = xp.asarray(A.astype(np.float32))
        solve(given, xp.asarray(b.astype(np.float32)))
        assert np.shares_memory(seen[0], np.from_dlpack(given))

    def test_jax_tracing(self):
        jax = pytest.importorskip("jax")
        with pytest.raises(TypeError, match="outside jit"):
            jax.jit(lambda A: factorize(A).solve(b).x)(A)
        assert relative_error(jax.jit(lambda A: solve(A, b).x)(A), np.linalg.lstsq(A, b)[0]) < 1e-6

    def test_different_devices(self):
        xp = pytest.importorskip("array_api_strict")
        there = xp.asarray(A, device=xp.Device("device1"))
        for elsewhere in (b, xp.asarray(b)):
            with pytest.raises(ValueError, match="Move b to A's library and device"):
                solve(there, elsewhere)
        assert solve(there, b.tolist(), weights=b, ridge=1).x.device == there.device
