"""What each release recorded with record.py still holds: its pickles open, its calls bind, its sketches repeat."""

import copy
import dataclasses
import json
import pickle
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from record import HALF, parameters, streams
from reference import centred_fit
from sklearn.base import clone

import sketchls
from sketchls import problems, stats
from sketchls.plot import convergence


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*/objects.pickle")), ids=lambda path: path.parent.name)
def release(request):
    return request.param.parent


@pytest.fixture
def stored(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


@pytest.fixture(params=["fc2032f", "e1aed92"])
def stored_since_version_2(request):
    """Version 2 of the format added intercepts, `Rows` and the statistics."""
    return pickle.loads((Path(__file__).parent / request.param / "objects.pickle").read_bytes())


@pytest.fixture(params=["e1aed92"])
def stored_since_version_3(request):
    """Version 3 added the accumulator, `partial_fit` and a ridge for each target."""
    return pickle.loads((Path(__file__).parent / request.param / "objects.pickle").read_bytes())


def test_every_call_still_binds(release):
    for name, before in json.loads((release / "signatures.json").read_text()).items():
        now = parameters(resolve_name(name))
        positional = [p for p in before if p[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert all(p in now for p in before), name
        assert all("_empty" not in p[2] for p in now if p not in before), name


def test_solutions(stored):
    expected = np.linalg.lstsq(stored["A"], stored["B"])[0]
    for solution, x in zip(stored["solutions"], (expected[:, 0], expected), strict=True):
        np.testing.assert_allclose(solution.x, x, rtol=1e-12)
        assert dataclasses.asdict(solution).keys() == dataclasses.asdict(sketchls.solve([[1]], [1])).keys()
        assert repr(dataclasses.replace(solution)) == repr(pickle.loads(pickle.dumps(solution)))
        assert solution.method in solution._repr_html_()
        assert len(convergence(solution, ax=Figure().subplots()).lines) == 1


def test_sketches_give_the_same_s(stored):
    for sketch, rng, S in stored["sketches"]:
        assert sketch == type(sketch)(**vars(sketch))
        np.testing.assert_allclose(sketch.apply(np.eye(24), rng=rng), S, rtol=0, atol=1e-15)
        x = sketchls.solve(stored["A"], stored["B"], sketch=sketch, rng=rng).x
        np.testing.assert_allclose(x, stored["solutions"][1].x, rtol=1e-11)
    for sketch, Sv in stored["unsized sketches"]:
        np.testing.assert_allclose(sketch.apply(np.cos(np.arange(300.0)), rng=1), Sv, rtol=0, atol=1e-13)


def test_problems(stored):
    random, kernel, sparse = stored["problems"]
    np.testing.assert_allclose(random.A, problems.random_problem(24, 3, cond=10, residual_norm=0.1).A, atol=1e-15)
    np.testing.assert_allclose(kernel.H, problems.kernel_regression(9, 2).H, rtol=1e-14)
    np.testing.assert_array_equal(sparse.A.toarray(), problems.sparse_problem(9, 4).A.toarray())


def test_estimators(stored):
    A, B = stored["A"], stored["B"]
    data = [(pd.DataFrame(A, columns=["u", "v", "w"]), B[:, 0]), (A, B)]
    for model, (X, y) in zip(stored["estimators"], data, strict=True):
        assert model.get_params().keys() == type(model)().get_params().keys()
        assert type(model).__name__ in repr(model)
        for again in (clone(model), copy.deepcopy(model)):
            np.testing.assert_allclose(again.fit(X, y).predict(X), model.predict(X), rtol=1e-11)
            assert again.rank_ == model.rank_


def test_solutions_with_an_intercept(stored_since_version_2):
    stored = stored_since_version_2
    for solution, b in zip(stored["solutions with an intercept"], (stored["B"][:, 0], stored["B"]), strict=True):
        x, c = centred_fit(stored["A"], b, stored["weights"])
        np.testing.assert_allclose(solution.x, x, atol=1e-13)
        np.testing.assert_allclose(solution.intercept, c, atol=1e-13)
        assert "intercept" in repr(solution)


def test_regressions(stored_since_version_2):
    stored = stored_since_version_2
    frame = pd.DataFrame(stored["A"], columns=["u", "v", "w"])
    for options, regression in stored["regressions"]:
        today = stats.regress(frame, stored["B"][:, 0], **options)
        assert dataclasses.asdict(regression).keys() == dataclasses.asdict(today).keys()
        for name in ("coef", "stderr", "covariance", "t", "p_values", "r_squared", "df_resid"):
            np.testing.assert_allclose(getattr(regression, name), getattr(today, name), rtol=1e-9)
        np.testing.assert_allclose(regression.conf_int(), today.conf_int(), rtol=1e-9)
        vars(today).pop("_clusters", None)  # An older pickle prints without the number of clusters.
        assert repr(regression) == repr(today) == repr(pickle.loads(pickle.dumps(regression)))
        assert regression._repr_html_() == today._repr_html_()
        with pytest.raises(ValueError, match="leverage"):
            regression.leverage()


def test_ridge_paths(stored_since_version_2):
    stored = stored_since_version_2
    for path, y in zip(stored["ridge paths"], (stored["B"][:, 0], stored["B"]), strict=True):
        today = stats.ridge_path(stored["A"], y, path.ridges, weights=stored["weights"])
        assert dataclasses.asdict(path).keys() == dataclasses.asdict(today).keys()
        for name in ("x", "intercept", "loo", "best"):
            np.testing.assert_allclose(getattr(path, name), getattr(today, name), atol=1e-12)
        assert repr(path) == repr(today)


def test_rows(stored_since_version_2):
    stored = stored_since_version_2
    x = sketchls.solve(stored["rows"], stored["B"]).x
    np.testing.assert_allclose(x, np.linalg.lstsq(stored["A"], stored["B"])[0], rtol=1e-12)
    assert repr(stored["rows"]) == "Rows(<24×3 float64>)"


def test_cross_validated_estimators(stored_since_version_2):
    stored = stored_since_version_2
    A, B = stored["A"], stored["B"]
    data = [(pd.DataFrame(A, columns=["u", "v", "w"]), B[:, 0]), (A, B)]
    for model, (X, y) in zip(stored["cross-validated estimators"], data, strict=True):
        assert model.get_params().keys() == type(model)().get_params().keys()
        assert type(model).__name__ in repr(model)
        assert "ridges" in repr(model.path_)
        for again in (clone(model), copy.deepcopy(model)):
            np.testing.assert_allclose(again.fit(X, y).predict(X), model.predict(X), rtol=1e-11)
            assert again.alpha_ == model.alpha_
            assert again.best_score_ == pytest.approx(model.best_score_, rel=1e-10)


def lapack_fit(A, b, weights=None, *, intercept, ridge=0.0):
    """Return x and c from LAPACK, in double precision."""
    A, b = np.asarray(A) + np.float64(0), np.asarray(b) + np.float64(0)
    m, n = A.shape
    roots = np.ones(m) if weights is None else np.sqrt(weights)
    upper = np.column_stack([np.full(m, float(intercept)), A]) * roots[:, None]
    lower = np.sqrt(ridge) * np.eye(n, n + 1, 1)
    right = np.concatenate([(b.T * roots).T, np.zeros((n, *b.shape[1:]))])
    unknowns = np.linalg.lstsq(np.vstack([upper, lower]), right)[0]
    return unknowns[1:], unknowns[0]


def test_accumulators_solve_go_on_and_merge(stored_since_version_3):
    stored = stored_since_version_3
    cases = streams(stored["A"], stored["B"], stored["weights"])
    for total, (whole, intercept) in zip(stored["accumulators"], cases, strict=True):
        first, rest = [part[:HALF] for part in whole], [part[HALF:] for part in whole]
        merged = total + sketchls.Accumulator(intercept=intercept).add(*rest)
        continued = pickle.loads(pickle.dumps(total)).add(*rest)
        for accumulator, rows in (total, first), (merged, whole), (continued, whole):
            solution = accumulator.solve()
            x, c = lapack_fit(*rows, intercept=intercept)
            assert accumulator.rows == len(rows[0])
            assert solution.x.dtype == sketchls.solve(*rows[:2]).x.dtype
            tolerance = 1000 * np.finfo(solution.x.dtype).eps
            np.testing.assert_allclose(solution.x, x, atol=tolerance)
            np.testing.assert_allclose(solution.intercept, c, atol=tolerance)


def test_accumulators_remember_their_columns(stored_since_version_3):
    stored = stored_since_version_3
    (frame, targets), _ = streams(stored["A"], stored["B"], stored["weights"])[2]
    named = stored["accumulators"][2]
    with pytest.raises(ValueError, match="order"):
        named.add(frame[["w", "v", "u"]], targets)
    with pytest.raises(ValueError, match="order"):
        named.add(frame, targets[["south", "north"]])
    assert named.rows == HALF


def test_empty_accumulators(stored_since_version_3):
    stored = stored_since_version_3
    for total, intercept in zip(stored["empty accumulators"], (True, False), strict=True):
        assert total.rows == 0
        x, _ = lapack_fit(stored["A"], stored["B"][:, 0], intercept=intercept)
        np.testing.assert_allclose(total.add(stored["A"], stored["B"][:, 0]).solve().x, x, atol=1e-13)


def test_estimators_go_on_from_part_way(stored_since_version_3):
    stored = stored_since_version_3
    A, B, weights = stored["A"], stored["B"], stored["weights"]
    data = [(pd.DataFrame(A, columns=["u", "v", "w"]), B[:, 0]), (A, B, weights), (A, B)]
    for model, whole in zip(stored["estimators part-way"], data, strict=True):
        X = whole[0]
        so_far = clone(model).fit(*(part[:HALF] for part in whole))
        np.testing.assert_allclose(model.predict(X), so_far.predict(X), atol=1e-12)
        model.partial_fit(*(part[HALF:] for part in whole))
        np.testing.assert_allclose(model.predict(X), clone(model).fit(*whole).predict(X), atol=1e-12)


def test_estimators_with_a_ridge_for_each_target(stored_since_version_3):
    stored = stored_since_version_3
    A, B = stored["A"], stored["B"]
    fixed, chosen = stored["estimators with a ridge for each target"]
    for model, alphas in (fixed, fixed.alpha), (chosen, chosen.alpha_):
        assert model.get_params().keys() == type(model)().get_params().keys()
        np.testing.assert_allclose(clone(model).fit(A, B).predict(A), model.predict(A), atol=1e-12)
        for j, alpha in enumerate(alphas):
            x, c = lapack_fit(A, B[:, j], intercept=True, ridge=alpha)
            np.testing.assert_allclose(model.predict(A)[:, j], A @ x + c, atol=1e-12)
