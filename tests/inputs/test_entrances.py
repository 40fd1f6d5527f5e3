"""Every way in gives the same rank, fit, warnings and refusals. A new entrance joins by one line in `ENTRANCES`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytest
import scipy.sparse
from designs import DESIGNS, assert_fits, design

import sketchls
from sketchls import LabelWarning, NoiseWarning, RankWarning
from sketchls.sklearn import SketchedRidge

pd = pytest.importorskip("pandas")


@dataclass(frozen=True)
class Problem:
    A: Any
    b: Any
    intercept: bool = False
    weights: Any = None
    ridge: Any = 0.0

    @property
    def options(self):
        return {"intercept": self.intercept, "weights": self.weights}

    def blocks(self):
        """Yield A, b and the weights in three runs of rows."""
        edges = [0, 1, len(self.b) // 2, None]
        for rows in map(slice, edges, edges[1:]):
            yield [None if x is None else getattr(x, "iloc", x)[rows] for x in (self.A, self.b, self.weights)]


class Result(NamedTuple):
    x: np.ndarray
    intercept: float
    rank: int | None


def of_solution(solution):
    return Result(np.asarray(solution.x), solution.intercept, solution.rank)


def by_solve(p, convert=lambda A: A, **options):
    return of_solution(sketchls.solve(convert(p.A), p.b, ridge=p.ridge, **p.options, **options))


def by_factorize(p):
    return of_solution(sketchls.factorize(p.A, **p.options).solve(p.b, ridge=p.ridge))


def by_one_block(p):
    return of_solution(sketchls.Accumulator(intercept=p.intercept).add(p.A, p.b, p.weights).solve(ridge=p.ridge))


def by_merging(p):
    parts = [sketchls.Accumulator(intercept=p.intercept).add(*block) for block in p.blocks()]
    return of_solution(sum(parts).solve(ridge=p.ridge))


def by_a_stack(p):
    weights = None if p.weights is None else np.ma.stack([p.weights] * 2)
    A, b = np.stack([p.A, p.A]), np.ma.stack([p.b, p.b])
    solution = sketchls.solve(A, b, weights=weights, intercept=p.intercept, ridge=p.ridge)
    return Result(solution.x[1], np.broadcast_to(solution.intercept, 2)[1], solution.rank[1])


def by_groups(p):
    solution = sketchls.solve(p.A, p.b, by=np.zeros(len(p.A)), ridge=p.ridge, **p.options)
    return Result(solution.x[0], np.ravel(solution.intercept)[0], solution.rank[0])


def by_weights_for_each_target(p):
    weights = twice(np.ones(len(p.b)) if p.weights is None else p.weights)
    solution = sketchls.solve(p.A, twice(p.b), weights=weights, intercept=p.intercept, ridge=p.ridge)
    return Result(solution.x[:, 1], np.broadcast_to(solution.intercept, 2)[1], solution.rank[1])


def by_regress(p):
    return of_solution(sketchls.stats.regress(p.A, p.b, **p.options).solution)


def by_ridge_path(p):
    path = sketchls.stats.ridge_path(p.A, p.b, [p.ridge], **p.options)
    return Result(path.x[0], path.intercept[0], None)


def by_fit(p):
    model = SketchedRidge(p.ridge, fit_intercept=p.intercept).fit(p.A, p.b, p.weights)
    return Result(model.coef_, model.intercept_, model.rank_)


def by_partial_fit(p):
    model = SketchedRidge(p.ridge, fit_intercept=p.intercept)
    for block in p.blocks():
        model.partial_fit(*block)
    return Result(model.coef_, model.intercept_, model.rank_)


def by_an_alpha_for_each_target(p, method):
    model = SketchedRidge([p.ridge, 0 if p.ridge else 1], fit_intercept=p.intercept)
    getattr(model, method)(p.A, twice(p.b), p.weights)
    return Result(model.coef_[0], model.intercept_[0], model.rank_)


def twice(b):
    return pd.concat([b, b], axis=1, keys=["p", "q"]) if isinstance(b, pd.Series) else np.ma.column_stack([b, b])


@dataclass(frozen=True)
class Entrance:
    """The fields after the first are the differences that are meant."""

    run: Callable[[Problem], Result]
    silent: tuple = ()
    """The warnings that it never gives."""
    takes_frames: bool = True
    takes_ridge: bool = True
    labels_ridge: bool = True
    """Whether its ridge may have an entry for each column."""
    takes_gaps: bool = True
    """Whether an entry of zero weight may be missing."""
    counts_from_top: bool = True
    """Whether a message counts rows from the top of A, and not of a block."""


def estimator(run, **differences):
    """scikit-learn's models only report the rank, and refuse every NaN."""
    return Entrance(run, **{"silent": (RankWarning,), "labels_ridge": False, "takes_gaps": False, **differences})


BY_SVD = (RankWarning, NoiseWarning)  # A path is for ridges, beside which neither matters.
ENTRANCES = {
    "solve": Entrance(by_solve),
    "no short cut": Entrance(lambda p: by_solve(p, callback=lambda x: None)),
    "a sketch": Entrance(lambda p: by_solve(p, method="fossils")),
    "sparse": Entrance(lambda p: by_solve(p, scipy.sparse.csr_array), takes_frames=False),
    "a stack": Entrance(by_a_stack, takes_frames=False),
    "groups": Entrance(by_groups),
    "weights for each target": Entrance(by_weights_for_each_target),
    "factorize": Entrance(by_factorize),
    "accumulator": Entrance(by_one_block),
    "merged accumulators": Entrance(by_merging, counts_from_top=False),
    "regress": Entrance(by_regress, takes_ridge=False),
    "ridge_path": Entrance(by_ridge_path, silent=BY_SVD, labels_ridge=False),
    "fit": estimator(by_fit),
    "partial_fit": estimator(by_partial_fit, counts_from_top=False),
    "fit, two alphas": estimator(lambda p: by_an_alpha_for_each_target(p, "fit"), silent=BY_SVD),
    "partial_fit, two alphas": estimator(lambda p: by_an_alpha_for_each_target(p, "partial_fit")),
}


def entrances(*needs):
    """Return the mark that runs a test for each entrance that has these abilities."""
    able = {name: way for name, way in ENTRANCES.items() if all(getattr(way, need) for need in needs)}
    return pytest.mark.parametrize("entrance", able.values(), ids=able)


def outcome(entrance, problem):
    """Return the result, and the kinds of warning that came with it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = entrance.run(problem)
    return result, {warning.category for warning in caught}


def check_fit(problem, result):
    intercept = result.intercept if problem.intercept else None
    A, b = np.asarray(problem.A), np.asarray(problem.b)
    assert_fits(A, b, result.x, weights=problem.weights, ridge=problem.ridge or None, intercept=intercept)


# The design matrices, and their transposes


def designed(name, shape, dtype, intercept, is_transposed):
    A, b = design(name, *shape, span=1.0, noise=0.1, dtype=dtype)
    return Problem(A.T, b[: A.shape[1]], intercept) if is_transposed else Problem(A, b, intercept)


@entrances()
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize(
    ("shape", "dtype", "intercept", "is_transposed"),
    [
        ((150, 8), float, False, False),
        ((150, 8), float, False, True),
        pytest.param((150, 8), float, True, False, marks=pytest.mark.slow),
        pytest.param((6, 30), float, True, False, marks=pytest.mark.slow),
        pytest.param((150, 5), np.float32, False, False, marks=pytest.mark.slow),
        pytest.param((150, 5), np.float32, True, False, marks=pytest.mark.slow),
        pytest.param((150, 8), float, True, True, marks=pytest.mark.slow),
    ],
)
def test_a_design_with_a_clear_rank(entrance, name, shape, dtype, intercept, is_transposed):
    problem = designed(name, shape, dtype, intercept, is_transposed)
    expected, expected_warnings = outcome(ENTRANCES["no short cut"], problem)
    result, found_warnings = outcome(entrance, problem)
    check_fit(problem, result)
    assert result.rank in (None, expected.rank)
    if expected.rank == len(problem.b) - intercept:
        # Every equation can be met. Whether the least norm costs any of that depends on the rounding of the route.
        found_warnings -= {RankWarning}
        expected_warnings -= {RankWarning}
    assert found_warnings == expected_warnings - set(entrance.silent)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_has_the_rank_of_its_transpose(name):
    ranks = {outcome(ENTRANCES["solve"], designed(name, (150, 8), float, False, T))[0].rank for T in (False, True)}
    assert len(ranks) == 1


@entrances("takes_ridge")
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("shape", [(300, 26), pytest.param((14, 40), marks=pytest.mark.slow)])
def test_a_design_in_raw_units_with_weights_and_a_ridge(entrance, name, shape):
    """Here the singular values fall steadily through the noise, so the rank may differ. The fit may not."""
    A, b = design(name, *shape, noise=1e-3)
    for ridge in 0.0, 1e-6:
        problem = Problem(A, b, intercept=True, weights=np.arange(len(b)) % 5 / 2, ridge=ridge)
        check_fit(problem, outcome(entrance, problem)[0])


# Rounding in the data is never fitted


def of_low_rank(seed, shape, mean, types):
    """Return a problem of rank 3 once any means are gone, whose columns came in these types in turn; and its x."""
    rng = np.random.default_rng(seed)
    m, n = shape
    signal = rng.standard_normal((m, 3)) @ rng.standard_normal((3, n))
    b = rng.standard_normal(m)
    A = signal + mean * rng.standard_normal(n)
    if len(types) == 1:
        A = A.astype(types[0])
    else:
        A = pd.DataFrame({j: A[:, j].astype(types[j % len(types)]) for j in range(n)})
    if mean:
        signal = signal - signal.mean(axis=0)
    return Problem(A, b, intercept=bool(mean)), np.linalg.lstsq(signal, b, rcond=1e-10)[0]


ROUNDED = {
    "means": (20, "d", 1e-10),
    "large means": (3000, "d", 1e-10),
    "single, small means": (3, "f", 1e-4),
    "single, means": (20, "f", 1e-3),
    "single, large means": (300, "f", 1e-2),
    "half": (0, "e", 1e-2),
    "half, means": (2, "e", 1e-1),
    "mixed": (0, "ffd", 1e-4),
    "one coarse column in nine": (0, "fdddddddd", 1e-4),
    "mixed, means": (10, "dff", 1e-3),
}


ROUNDED_BY_ENTRANCE = [
    pytest.param(entrance, case, id=f"{name}-{case}")
    for name, entrance in ENTRANCES.items()
    for case, (_, types, _) in ROUNDED.items()
    if (entrance.takes_frames or len(types) == 1) and (types != "e" or name != "sparse")  # SciPy has no half precision.
]


@pytest.mark.parametrize(("entrance", "case"), ROUNDED_BY_ENTRANCE)
@pytest.mark.parametrize("shape", [(120, 9), (9, 120), pytest.param((30, 33), marks=pytest.mark.slow)])
@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 5), marks=pytest.mark.slow)], ids=str)
def test_rounding_is_not_fitted(entrance, shape, case, seeds):
    mean, types, tolerance = ROUNDED[case]
    for seed in seeds:
        problem, x = of_low_rank(seed, shape, mean, types)
        result, found_warnings = outcome(entrance, problem)
        assert result.rank in (None, 3)
        assert np.linalg.norm(result.x - x) < tolerance * np.linalg.norm(x)
        assert found_warnings == {RankWarning} - set(entrance.silent)


# Warnings


@pytest.fixture
def plain(rng):
    return Problem(rng.standard_normal((40, 3)), rng.standard_normal(40), weights=rng.uniform(1, 2, 40))


@pytest.fixture
def labelled(plain):
    return Problem(pd.DataFrame(plain.A, columns=list("pqr")), pd.Series(plain.b), weights=pd.Series(plain.weights))


@entrances()
def test_a_column_of_rounding_errors(entrance, plain):
    A = np.column_stack([plain.A, np.sin(np.pi * np.arange(40))])
    assert outcome(entrance, replace(plain, A=A))[1] == {NoiseWarning} - set(entrance.silent)


@entrances("takes_frames")
@pytest.mark.parametrize("argument", ["b", "weights"])
def test_rows_in_another_order(entrance, labelled, argument):
    assert not outcome(entrance, labelled)[1]
    shuffled = getattr(labelled, argument).iloc[[*range(38), 39, 38]]
    assert outcome(entrance, replace(labelled, **{argument: shuffled}))[1] == {LabelWarning}


@entrances("takes_frames")
def test_weights_in_another_order_than_the_targets(entrance, labelled):
    problem = replace(labelled, A=labelled.A.to_numpy(), weights=labelled.weights.iloc[[*range(38), 39, 38]])
    assert outcome(entrance, problem)[1] == {LabelWarning}


@entrances("takes_frames", "takes_ridge", "labels_ridge")
def test_a_ridge_in_another_order(entrance, labelled):
    assert not outcome(entrance, replace(labelled, ridge=pd.Series([1.0, 2.0, 3.0], list("pqr"))))[1]
    assert outcome(entrance, replace(labelled, ridge=pd.Series([1.0, 2.0, 3.0], list("prq"))))[1] == {LabelWarning}


# Refusals


def with_entry(array, index, value):
    changed = array.copy()
    changed[index] = value
    return changed


BAD_VALUES = {
    "a NaN in A": ("A", lambda A: with_entry(A, (30, 1), np.nan), "NaN"),
    "an infinity in b": ("b", lambda b: with_entry(b, 30, np.inf), "infinit"),
    "a masked b": ("b", lambda b: np.ma.masked_equal(b, b[30]), "masked|missing"),
    "a short b": ("b", lambda b: b[:-1], "shape"),
    "a negative weight": ("weights", lambda w: with_entry(w, 30, -1), "(?i)negative"),
    "a missing weight": ("weights", lambda w: with_entry(w, 30, np.nan), "NaN"),
}


@entrances()
@pytest.mark.parametrize("case", BAD_VALUES)
def test_a_bad_value_is_refused(entrance, plain, case):
    argument, spoil, message = BAD_VALUES[case]
    with pytest.raises(ValueError, match=message):
        entrance.run(replace(plain, **{argument: spoil(getattr(plain, argument))}))


@entrances("takes_frames")
def test_a_column_of_text_is_named(entrance, labelled):
    with pytest.raises((TypeError, ValueError), match=r"\['town'\].*get_dummies"):
        entrance.run(replace(labelled, A=labelled.A.assign(town="Bern")))


@entrances("takes_frames", "counts_from_top")
def test_a_missing_entry_is_named(entrance, labelled):
    labelled.A.loc[30, "q"] = np.nan
    with pytest.raises(ValueError, match=r"30, 1\] \(column 'q'\) is NaN"):
        entrance.run(labelled)


@entrances()
def test_a_row_of_zero_weight_may_be_missing(entrance, plain):
    weights = with_entry(plain.weights, [7, 30], 0)
    gaps = Problem(with_entry(plain.A, 7, np.nan), with_entry(plain.b, 30, np.inf), weights=weights)
    if entrance.takes_gaps:
        check_fit(replace(plain, weights=weights), entrance.run(gaps))
    else:
        with pytest.raises(ValueError, match=r"NaN|infinit"):
            entrance.run(gaps)
