"""Nothing is lost: not to a bad block, an interrupt, another thread or a pickle."""

import contextlib
import copy
import itertools
import pickle
import pickletools
import sys
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from accumulated import accumulated, parts
from reference import relative_error

import sketchls
from sketchls import Accumulator

pytestmark = pytest.mark.usefixtures("short_pieces")


def spoilt(array, index, value):
    array = array.copy()
    array[index] = value
    return array


BAD_BLOCKS = {
    r"A\[1, 2\] is NaN": lambda A, b, w: (spoilt(A, (1, 2), np.nan), b),
    r"A\[1, 0\] is infinite": lambda A, b, w: (spoilt(A, (1, 0), np.inf), b, 1e-300 * w),
    r"A\[0, 1\] is NaN": lambda A, b, w: (scipy.sparse.csr_array(spoilt(A, (0, 1), np.nan)), b),
    r"A\[\d+, 1\] is infinite": lambda A, b, w: (spoilt(A, (-1, 1), -np.inf) + 0j, b),
    r"b\[1\] is infinite": lambda A, b, w: (A, spoilt(b, 1, np.inf)),
    r"b\[\d+\] is NaN": lambda A, b, w: (A, spoilt(b, -1, np.nan), w),
    r"weights\[1\] is negative": lambda A, b, w: (A, b, spoilt(w, 1, -1e-300)),
    r"weights\[1\] is NaN": lambda A, b, w: (A, b, spoilt(w, 1, np.nan)),
    r"weights\[0\] is infinite": lambda A, b, w: (A, b, spoilt(w, 0, np.inf)),
    r"weights is complex": lambda A, b, w: (A, b, w + 0j),
    r"weights has shape": lambda A, b, w: (A, b, w[:1]),
    r"A has 2 columns, but the earlier rows have 3": lambda A, b, w: (A[:, :2], b),
    r"b has 3 columns, but the earlier rows have 1": lambda A, b, w: (A, A),
    r"b has shape": lambda A, b, w: (A, b[:1]),
    r"must be a matrix": lambda A, b, w: (A[0], b[:1]),
    r"holds text": lambda A, b, w: (A.astype(str), b),
    r"is masked": lambda A, b, w: (np.ma.masked_equal(A, A[0, 0]), b),
    r"Column 1 of A is named 'r', but .* 'q'": lambda A, b, w: (pd.DataFrame(A, columns=list("prq")), b),
    r"norm overflows": lambda A, b, w: (A * 1e300, b, w * 1e300),
}


@pytest.mark.parametrize("height", [2, 300])
@pytest.mark.parametrize("earlier", [3, 400])
@pytest.mark.parametrize("cause", BAD_BLOCKS)
def test_a_bad_block_is_refused_and_changes_nothing(rng, cause, earlier, height):
    A = rng.standard_normal((earlier + height, 3))
    b = rng.standard_normal(len(A))
    total = Accumulator().add(pd.DataFrame(A[:earlier], columns=list("pqr")), b[:earlier])
    before = pickle.dumps(total)
    with pytest.raises((ValueError, TypeError), match=cause):
        total.add(*BAD_BLOCKS[cause](A[earlier:], b[earlier:], np.ones(height)))
    assert pickle.dumps(total) == before
    assert relative_error(total.add(A[earlier:], b[earlier:]).solve().x, np.linalg.lstsq(A, b)[0]) < 1e-13


def test_a_refused_first_block_fixes_nothing():
    total = Accumulator()
    with pytest.raises(ValueError, match="NaN"):
        total.add([[np.nan, 1.0]], [1.0])
    assert total.add([[2.0]], [4.0]).solve().x == pytest.approx([2])


def test_the_names_of_targets_count_too(rng):
    table = pd.DataFrame(rng.random((9, 3)), columns=["x", "u", "v"])
    total = Accumulator().add(table[["x"]], table[["u", "v"]])
    with pytest.raises(ValueError, match="Column 0 of b is named 'v'"):
        total.add(table[["x"]], table[["v", "u"]])


def test_names_are_learnt_from_any_block_and_may_be_nan():
    total = Accumulator().add(np.eye(2), [1, 2])
    for _ in range(2):
        total.add(pd.DataFrame(np.eye(2), columns=[1.0, np.nan]), [1, 2]).add(np.eye(2), [1, 2])
    with pytest.raises(ValueError, match="named"):
        total.add(pd.DataFrame(np.eye(2), columns=[1.0, 2.0]), [1, 2])


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (Accumulator().add(pd.DataFrame({"q": [1.0]}), [1.0]), "named 'q'"),
        (Accumulator().add([[1.0, 2.0]], [1.0]), "A has 2 columns"),
        (Accumulator().add([[1.0]], [[1.0, 2.0]]), "b has 2 columns"),
        (Accumulator(intercept=True).add([[1.0]], [1.0]), "intercept=True"),
        (1, "unsupported operand"),
        (None, "unsupported operand"),
    ],
)
def test_a_bad_merge_is_refused(other, cause):
    total = Accumulator().add(pd.DataFrame({"p": [1.0]}), [1.0])
    with pytest.raises((ValueError, TypeError), match=cause):
        total += other
    assert total.rows == 1


def test_a_lazy_block_is_refused():
    da = pytest.importorskip("dask.array")
    with pytest.raises(TypeError, match="Dask collection"):
        Accumulator().add(da.ones((4, 2)), np.ones(4))


@pytest.mark.parametrize("height", [1, 5, 200])
def test_a_block_may_be_overwritten_and_is_never_changed(rng, height):
    rows = rng.random((600, 5))
    room = np.empty((height, 5))
    total = Accumulator(intercept=True)
    for top in range(0, len(rows), height):
        room[:] = rows[top : top + height]
        total.add(room[:, :3], room[:, 3], room[:, 4])
        assert np.array_equal(room, rows[top : top + height])
        room[:] = np.nan
    expected = sketchls.solve(rows[:, :3], rows[:, 3], weights=rows[:, 4], intercept=True)
    assert relative_error(total.solve().x, expected.x) < 1e-12


def test_results_and_copies_are_independent(rng):
    A = rng.random((100, 3))
    total = accumulated(A, A[:, 0], height=7, intercept=True)
    total = pickle.loads(pickle.dumps(total))
    before = pickle.dumps(total)
    for other in (copy.copy(total), copy.deepcopy(total), total + 0, sum([total]), Accumulator(intercept=True) + total):
        other.add(A, A[:, 1])
        other += total
    for result in (*total.reduce(), total.solve().x):
        result[...] = np.nan
    assert pickle.dumps(total) == before


@contextlib.contextmanager
def interrupt_at(line):
    """Raise KeyboardInterrupt as the package reaches so many lines. Yields a list that says whether it did."""
    package = str(Path(sketchls.__file__).parent)
    counter = itertools.count()
    raised = []

    def trace(frame, event, _):
        if event == "line" and next(counter) == line:
            raised.append(frame.f_code.co_name)
            raise KeyboardInterrupt
        return trace if frame.f_code.co_filename.startswith(package) else None

    previous = sys.gettrace()
    with np.errstate(), contextlib.suppress(KeyboardInterrupt):
        try:
            sys.settrace(trace)
            yield raised
        finally:
            sys.settrace(previous)


@pytest.mark.parametrize("step", [23, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("action", ["fill the buffer", "add many rows", "merge"])
def test_an_interrupt_at_any_line_leaves_all_of_a_block_or_none(rng, action, step):
    A = rng.standard_normal((220, 3))
    b = rng.standard_normal(len(A))
    start = Accumulator().add(A[:50], b[:50]).add(A[50:60], b[50:60]).add(A[60:70], b[60:70])
    stop = 80 if action == "fill the buffer" else len(A)
    other = accumulated(A[70:stop], b[70:stop])
    before = pickle.dumps(start)

    def act(total):
        return total.__iadd__(other) if action == "merge" else total.add(A[70:stop], b[70:stop])

    after = pickle.dumps(act(copy.copy(start)))
    for line in itertools.count(step=step):
        total = copy.copy(start)
        with interrupt_at(line) as raised:
            act(total)
        if total.rows == start.rows:
            assert pickle.dumps(total) == before
            act(total)
        assert pickle.dumps(total) == after
        if not raised:
            break
    assert line > 100


def test_threads_may_share_one(rng):
    A = rng.standard_normal((4000, 3))
    b = rng.standard_normal(len(A))
    total = Accumulator()

    def work(share):
        for block in parts(A[share::4], b[share::4], None, 50):
            total.add(*block)

    threads = [threading.Thread(target=work, args=(share,)) for share in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert total.rows == len(A)
    assert relative_error(total.solve().x, np.linalg.lstsq(A, b)[0]) < 1e-13


@pytest.mark.parametrize("m", [2, 5, 1000])
def test_a_pickle_holds_none_of_the_rows(rng, m):
    rows = rng.random((m, 5))
    stored = pickle.dumps(accumulated(rows[:, :3], rows[:, 3], rows[:, 4], height=1))
    assert len(stored) < 1200
    assert not any(entry.tobytes() in stored for entry in rows.flat)


def test_a_pickle_names_one_class_of_ours():
    stored = pickle.dumps(Accumulator().add([[1.0]], [1.0]))
    names = [value for _, value, _ in pickletools.genops(stored) if isinstance(value, str) and "sketchls" in value]
    assert names == ["sketchls._accumulator"]


def version_1():
    """The rows [0], [1], [2], [3] of a column "t", and b = 1, 2, 2, 4. This must open for ever, as it stands here."""
    return {
        "version": 1,
        "intercept": True,
        "library": None,
        "gpu": None,
        "columns": [
            {"shape": (1,), "names": ["t"], "dtype": "float64", "noise": None},
            {"shape": (), "names": None, "dtype": "float64", "noise": None},
        ],
        "rows": 4,
        "triangle": np.array([[-2.0, 0.0, 0.0], [0.0, -(5**0.5), -0.9 * 5**0.5]]),
        "shift": np.array([1.5, 2.25]),
        "residual": np.array([0.7**0.5]),
        "weights": (4, 1.0, 3**0.5),
    }


def opened(stored):
    total = Accumulator.__new__(Accumulator)
    total.__setstate__(stored)
    return total


def test_version_1_opens_and_goes_on():
    total = opened(version_1())
    fit = total.regress()
    assert (fit.names, fit.df_resid) == (["intercept", "t"], 2)
    np.testing.assert_allclose(fit.coef, [0.9, 0.9])
    np.testing.assert_allclose(fit.stderr, [0.245**0.5, 0.07**0.5])
    assert total.add([[4.0]], [7.0]).solve().x == pytest.approx([1.4])


def test_version_1_is_what_is_written():
    stored = Accumulator(intercept=True).add(pd.DataFrame({"t": [0.0, 1, 2, 3]}), [1.0, 2, 2, 4]).__getstate__()
    expected = version_1()
    for key in ("triangle", "shift", "residual", "weights"):
        np.testing.assert_allclose(np.abs(stored.pop(key)), np.abs(expected.pop(key)), atol=1e-15)
    assert stored == expected


def test_a_later_version_is_refused():
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        opened({**version_1(), "version": 2})


def test_a_missing_library_gives_numpy():
    with pytest.warns(sketchls.ConversionWarning, match="not available here"):
        total = opened({**version_1(), "library": b"ca_library_that_is_not_installed\nempty\n."})
    assert total.solve().x == pytest.approx([0.9])


@pytest.mark.parametrize("total", [Accumulator(intercept=True), Accumulator().add(np.zeros((0, 2)), np.zeros(0))])
def test_an_empty_one_is_stored(total):
    assert repr(pickle.loads(pickle.dumps(total))) == repr(total)


def test_memory_does_not_grow_with_the_rows_nor_as_the_square_of_the_targets(rng):
    n, k = 10, 3000
    A = rng.standard_normal((50, n))
    B = rng.standard_normal((50, k))
    tracemalloc.start()
    try:
        total = Accumulator()
        for _ in range(40):
            total.add(A, B, np.ones(50))
        total.solve()
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 8 * (8 * n * (n + k))
    assert peak < 8 * k * k / 8
