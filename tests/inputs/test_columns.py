"""Names and units are compared wherever columns meet again: between blocks, and between a fit and its use."""

import pickle

import numpy as np
import pytest

import sketchls
from sketchls import Accumulator, ConversionWarning, LabelWarning
from sketchls.sklearn import SketchedLinearRegression, SketchedRidge, SketchedRidgeCV

pd = pytest.importorskip("pandas")
xarray = pytest.importorskip("xarray")

A = np.random.default_rng(0).standard_normal((30, 2))
B = A @ [[1.0, -5.0], [2.0, 7.0]]


def as_xarray(values, names):
    return xarray.DataArray(values, dims=["row", "column"], coords={"column": list(names)})


def as_dask_frame(values, names):
    return pytest.importorskip("dask.dataframe").from_pandas(pd.DataFrame(values, columns=list(names)), npartitions=2)


NAMED = {
    "pandas": lambda values, names: pd.DataFrame(values, columns=list(names)),
    "polars": lambda values, names: pytest.importorskip("polars").DataFrame(values, list(names)),
    "arrow": lambda values, names: pytest.importorskip("pyarrow").table(dict(zip(names, values.T, strict=True))),
    "xarray": as_xarray,
    "dask": as_dask_frame,
}
WITH_UNITS = {
    "astropy": lambda values, unit: pytest.importorskip("astropy.units").Quantity(values, unit),
    "xarray": lambda values, unit: xarray.DataArray(values, attrs={"units": unit}),
}


def adding(first):
    return Accumulator().add(*first).add


def merging(first):
    stored = pickle.dumps(Accumulator().add(*first))
    return lambda *later: pickle.loads(stored) + Accumulator().add(*later)


def continuing(first):
    return SketchedRidge().partial_fit(*first).partial_fit


def scoring(first):
    return pickle.loads(pickle.dumps(SketchedRidgeCV().fit(*first))).score


MEETINGS = [adding, merging, continuing, scoring]


def pair(side, convert, label):
    return (convert(A, label), B) if side == "A" else (A, convert(B, label))


@pytest.mark.parametrize("meet", MEETINGS)
@pytest.mark.parametrize("side", ["A", "b"])
@pytest.mark.parametrize("library", NAMED)
def test_names_in_another_order_are_refused(meet, side, library):
    if library == "dask" and side == "A" and meet is not scoring:
        library = "pandas"  # A block must be in memory.
    first = pair(side, NAMED[library], "pq")
    meet(first)(*first)
    with pytest.raises(ValueError, match="same order"):
        meet(first)(*pair(side, NAMED[library], "qp"))


@pytest.mark.parametrize("meet", MEETINGS)
@pytest.mark.parametrize("side", ["A", "b"])
@pytest.mark.parametrize("library", WITH_UNITS)
def test_other_units_are_warned_of(meet, side, library):
    first = pair(side, WITH_UNITS[library], "s")
    meet(first)(*first)
    meet(first)(A, B)
    with pytest.warns(ConversionWarning, match="unit 'ms', but .* 's'"):
        meet(first)(*pair(side, WITH_UNITS[library], "ms"))


def test_units_outlast_a_block_that_has_none():
    quantity = WITH_UNITS["xarray"]
    total = Accumulator().add(A, B[:, 0]).add(A, quantity(B[:, 0], "K")).add(A, B[:, 0])
    with pytest.raises(ConversionWarning, match="degC"):  # Warnings are errors here.
        total.add(A, quantity(B[:, 0], "degC"))
    assert total.rows == 90


def test_times_of_another_resolution():
    pl = pytest.importorskip("polars")
    first, later = (pl.DataFrame({"t": pl.Series([1, 2]).cast(pl.Duration(unit))}) for unit in ("ms", "us"))
    with pytest.warns(ConversionWarning) as caught:
        Accumulator().add(first, [1.0, 2.0]).add(later, [1.0, 2.0])
    assert "has the unit 'us'" in str(caught[-1].message)


@pytest.mark.parametrize("meet", [adding, merging])
def test_targets_with_other_coordinates_are_added_with_a_warning(meet):
    with pytest.warns(LabelWarning, match="named 2, but"):
        total = meet((A, as_xarray(B, [0, 1])))(A, as_xarray(B, [2, 3]))
    assert total.rows == 60


def test_columns_that_are_only_numbered_may_be_predicted_from():
    model = SketchedLinearRegression().fit(pd.DataFrame(A, columns=[1, 2]), B)
    np.testing.assert_allclose(model.predict(pd.DataFrame(A)), B)
    with pytest.warns(LabelWarning):
        model.predict(pd.DataFrame(A, columns=[2, 1]))


@pytest.mark.parametrize("library", NAMED)
def test_a_ridge_is_compared_with_the_names_of_any_library(library):
    with pytest.warns(LabelWarning, match="A's columns and ridge"):
        sketchls.solve(NAMED[library](A, "pq"), B, ridge=pd.Series({"q": 1.0, "p": 0.0}))


def test_alphas_are_compared_with_the_names_of_the_targets():
    with pytest.warns(LabelWarning, match="y's columns and alpha"):
        SketchedRidge(pd.Series({"q": 1.0, "p": 2.0})).fit(A, NAMED["pandas"](B, "pq"))


def test_a_stack_of_blocks_is_told_to_reshape():
    with pytest.raises(ValueError, match=r"A\.reshape\(-1, 2\)"):
        Accumulator().add(A.reshape(5, 6, 2), B[:, 0].reshape(5, 6))
