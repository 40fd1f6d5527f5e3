"""Other libraries' containers: solved as the plain array is, and never losing a mask, a label or a unit in silence."""

import re
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from reference import householder, relative_error

import sketchls
from sketchls import ConversionWarning, LabelWarning, NoiseWarning, RankWarning, factorize, lstsq, solve
from sketchls._matrices import streamed

use = pytest.importorskip
A = np.random.default_rng(1).integers(-4, 5, (600, 4)) / 4
b, w = np.random.default_rng(2).integers(1, 9, (2, 600)).astype(float)


def columns(x):
    return {f"c{j}": column for j, column in enumerate(x.T)}


def on_disk(library, x, folder, chunks=None):
    path, chunks = folder / str(len(list(folder.iterdir()))), chunks or (50, 2)[: x.ndim]
    if library == "h5py":
        return use("h5py").File(path, "w").create_dataset("A", data=x, chunks=chunks)
    return use("zarr").array(x, store=str(path), chunks=chunks)


def frame(x):
    return pd.DataFrame(x) if x.ndim == 2 else pd.Series(x)


CONTAINERS = {
    "polars": lambda x, _: use("polars").DataFrame(columns(x)) if x.ndim == 2 else use("polars").Series(x),
    "polars decimals": lambda x, _: CONTAINERS["polars"](x, _).cast(use("polars").Decimal(9, 2)),
    "arrow": lambda x, _: use("pyarrow").table(columns(x)) if x.ndim == 2 else use("pyarrow").array(x),
    "arrow decimals": lambda x, _: frame(x).astype(pd.ArrowDtype(use("pyarrow").decimal128(9, 2))),
    "sparse frame": lambda x, _: frame(x).astype(pd.SparseDtype(float, 0)),
    "sparse frame of ones": lambda x, _: frame(x).astype(pd.SparseDtype(float, 1)),
    "xarray": lambda x, _: use("xarray").DataArray(x),
    "xarray over dask": lambda x, _: use("xarray").DataArray(x).chunk(250),
    "dask frame": lambda x, _: use("dask.dataframe").from_pandas(frame(x).convert_dtypes(), 3),
    "h5py": lambda x, folder: on_disk("h5py", x, folder),
    "zarr": lambda x, folder: on_disk("zarr", x, folder),
    "pydata sparse": lambda x, _: use("sparse").GCXS.from_numpy(x),
    "scipy sparse": lambda x, _: scipy.sparse.coo_array(x),
    "torch sparse": lambda x, _: use("torch").asarray(x).to_sparse(),
    "jax sparse": lambda x, _: use("jax.experimental.sparse").BCOO.fromdense(x, nse=x.size + 3),
    "pylops": lambda x, _: use("pylops").MatrixMult(x) if x.ndim == 2 else x,
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("container", CONTAINERS)
def test_a_b_and_the_weights_in_every_container(container, tmp_path, monkeypatch):
    monkeypatch.setenv("CUPY_PYLOPS", "0")
    monkeypatch.setattr(streamed, "_BLOCK", 2**12)
    given = [CONTAINERS[container](x, tmp_path) for x in (A, b, w)]
    expected, tolerance = householder(A * w[:, None] ** 0.5, b * w**0.5), 1e-5 if "jax" in container else 1e-13
    assert relative_error(solve(given[0], given[1], weights=given[2]).x, expected) < tolerance
    assert relative_error(factorize(A, weights=given[2]).solve(given[1]).x, expected) < tolerance
    assert relative_error(lstsq(*given[:2])[0], householder(A, b)) < tolerance


@pytest.mark.parametrize("library", ["h5py", "zarr"])
@pytest.mark.parametrize("wide", [False, True])
def test_datasets_are_read_in_order_by_whole_chunks(library, wide, tmp_path, monkeypatch):
    monkeypatch.setattr(streamed, "_BLOCK", 2**12)
    plain, rhs = (A.T, b[:4]) if wide else (A, b)
    dataset, reads = on_disk(library, plain, tmp_path, (2, 50) if wide else (50, 2)), []
    read = type(dataset).__getitem__
    monkeypatch.setattr(type(dataset), "__getitem__", lambda self, key: reads.append(key) or read(self, key))
    assert relative_error(solve(dataset, rhs).x, np.linalg.pinv(plain) @ rhs) < 1e-13
    assert [key[1] if wide else key for key in reads[:6]] == [slice(top, top + 100) for top in range(0, 600, 100)]


def test_a_sparse_frame_with_a_dense_column_stays_sparse(rng):
    level, x, y = rng.integers(400, size=40_000), rng.random(40_000), rng.random(40_000)
    table = pd.get_dummies(level, sparse=True).assign(x=x)
    within = [v - (np.bincount(level, v) / np.bincount(level))[level] for v in (x, y)]
    assert solve(table, y).x[-1] == pytest.approx(within[0] @ within[1] / (within[0] @ within[0]), rel=1e-10)
    tracemalloc.start()
    solve(table, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * table.size / 4


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f2", 1e-2)])
@pytest.mark.parametrize("method", ["auto", "spir", "gram"])
def test_each_column_has_the_noise_of_its_own_type(rng, library, dtype, tolerance, method):
    shares, t, y = rng.dirichlet(np.ones(4), 2000), rng.random(2000), rng.standard_normal(2000)
    table = use(library).DataFrame(
        {**columns(shares.astype(dtype)), "one": np.ones(2000), "t": t, "near t": t + 1e-9 * y}
    )
    with pytest.warns(RankWarning, match="rank 6"):
        x = solve(table, shares @ [1, 2, 3, 4] + y, method=method).x
    np.testing.assert_allclose(x, [-1, 0, 1, 2, 2, -1e9, 1e9], rtol=tolerance, atol=tolerance)


def masked(kind, x):
    mask = np.zeros(x.shape, bool)
    mask.flat[7 * mask[0].size] = True
    if kind == "astropy":
        return use("astropy.utils.masked").Masked(x, mask=mask)
    if kind == "nddata":
        return use("astropy.nddata").NDDataArray(x, mask=mask)
    array = np.ma.array(x, mask=mask)
    return {"numpy": array, "list": list(array), "nested": [tuple(r) if r.ndim else r for r in array]}[kind]


@pytest.mark.parametrize("kind", ["numpy", "list", "nested", "astropy", "nddata"])
@pytest.mark.parametrize("name", ["A", "b", "weights"])
def test_masks_are_refused(kind, name):
    given = {"A": A, "b": b, "weights": w}
    given[name] = masked(kind, given[name])
    # Beside weights, a masked entry of A or b is a missing one, which only a weight of zero excuses.
    cause = "masked" if name == "weights" else "NaN or missing"
    with pytest.raises(ValueError, match=rf"{name}\[7(, 0)?\] is {cause}"):
        solve(**given)
    if name != "weights":
        with pytest.raises(ValueError, match=rf"{name}\[7(, 0)?\] is masked"):
            solve(given["A"], given["b"])


@pytest.mark.parametrize("kind", ["pandas", "xarray", "dask frame"])
def test_labels_in_another_order_are_paired_by_position_with_a_warning(kind):
    def labelled(x, index):
        if kind == "xarray":
            return use("xarray").DataArray(x, {"t": index}, ("t", "term")[: x.ndim])
        table = frame(x).set_axis(index)
        return table if kind == "pandas" else use("dask.dataframe").from_pandas(table, 2, sort=False)

    up, down = np.arange(5, 605), np.arange(604, 4, -1)
    for options in ({"A": labelled(A, up)}, {"A": A, "weights": labelled(b**0, up)}):
        with pytest.warns(LabelWarning, match="paired by position") as caught:
            assert relative_error(solve(b=labelled(b, down), **options).x, householder(A, b)) < 1e-13
        assert caught[0].filename == __file__
    solve(labelled(A, up), labelled(b, up))
    solve(labelled(A, up), labelled(b, up + 1))  # a lag
    solve(labelled(A, up - 5), labelled(b, 3 * down))  # row numbers, as a scaler leaves them


def test_a_ridge_whose_labels_are_in_another_order():
    with pytest.warns(LabelWarning, match="A's columns and ridge"):
        solve(pd.DataFrame(columns(A)), b, ridge=pd.Series(1.0, ["c1", "c0", "c2", "c3"]))


@pytest.mark.parametrize(("dtype", "unit"), [("M8[D]", "days"), ("M8[ms]", "ms"), ("m8[us]", "us")])
def test_polars_times_are_read_as_numbers_with_a_warning(dtype, unit):
    table = use("polars").DataFrame({"when": w.astype(int).astype(dtype), "x": A[:, 0]})
    with pytest.warns(ConversionWarning, match=rf"A\['when'\] .* number of {unit}"):
        assert relative_error(solve(table, b).x, householder(np.column_stack([w, A[:, 0]]), b)) < 1e-13


@pytest.mark.parametrize("container", ["polars", "arrow", "xarray", "sparse frame", "dask frame"])
def test_a_series_is_one_column(container):
    assert solve(CONTAINERS[container](w, None), b).x == pytest.approx([w @ b / (w @ w)])


@pytest.mark.parametrize("vector", [w, w.tolist(), [Decimal(v) for v in w], scipy.sparse.coo_array(w)], ids=type)
def test_the_advice_for_a_vector_works(vector):
    with pytest.raises(ValueError, match="For one column") as caught:
        solve(vector, b)
    column = eval(re.search(r"pass (.*)\.$", str(caught.value))[1], {"A": vector, "numpy": np})
    assert solve(column, b).x == pytest.approx([w @ b / (w @ w)])


def test_a_sparse_ridge():
    D = scipy.sparse.diags_array([-9.0, 9.0], offsets=[0, 1], shape=(3, 4))
    expected = householder(np.vstack([A, D.toarray()]), np.append(b, np.zeros(3)))
    assert relative_error(solve(A, b, ridge=D.T @ D).x, expected) < 1e-13


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_lstsq_keeps_what_numpy_keeps():
    units = use("astropy.units")
    for given in [(A * units.s, b * units.m), (A, b * units.m), (A * units.s, b), (np.matrix(A), np.matrix(b).T)]:
        for ours, numpys in zip(lstsq(*given, singular_values=True), np.linalg.lstsq(*given, rcond=None), strict=True):
            assert isinstance(numpys, np.integer) or type(ours) is type(numpys)
            assert getattr(ours, "unit", None) == getattr(numpys, "unit", None)
            assert relative_error(ours, np.asarray(numpys)) < 1e-13


@pytest.mark.parametrize("m", [24, 240, 24_000])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_column_of_rounding_error_is_named(rng, m, dtype):
    k, y = np.arange(m), rng.standard_normal(m)
    table = pd.DataFrame({"one": 1.0, "cos": np.cos(np.pi * k), "sin": np.sin(np.pi * k)}).astype(dtype)
    with pytest.warns(NoiseWarning, match=r"column 2 \('sin'\)"):
        solve(table, y)


@pytest.mark.parametrize(
    "units", [[1, 1.7e18, 1, 1], [1e13, 1e-3, 1, 1e6], [1, 1, 1, 1e-9], [1e-20] * 4, [1, 1e-6, 1e-12, 1e-18]]
)
def test_ordinary_units_are_not_taken_for_noise(units):
    y = A @ np.ones(4) + 0.01 * b
    assert relative_error(solve(A * units, y).x * units, householder(A, y)) < 1e-13


def test_harmless_underflow_stops_nothing():
    t = np.linspace(0, 40, 300)
    X, y = np.exp(-((t[:, None] - t[::15]) ** 2)), np.sin(t)
    expected, weights = householder(X, y), np.exp(-(t**2) / 2)
    with np.errstate(all="raise"):
        results = [solve(X, y).x, lstsq(X, y)[0], factorize(X).solve(y).x, solve(scipy.sparse.csr_array(X), y).x]
        assert solve(X, y, weights=weights, ridge=1e-3).converged
        assert sketchls.backward_error(X, y, expected) < 1e-15
    assert max(relative_error(x, expected) for x in results) < 1e-13
