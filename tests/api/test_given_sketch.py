"""The caller's own matrix as a sketch: used as it is, as published, and never trusted."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from reference import ACCURATE, SKETCHING, U, centred_fit, gaussian, householder, relative_error, true_backward_error
from scipy.sparse.linalg import LinearOperator

from sketchls import SRTT, ConvergenceWarning, Gaussian, RankWarning, SparseSign, factorize, solve
from sketchls.problems import random_problem

M, N = 1500, 10
CONVERGING = [method for method in ACCURATE if method not in ("gram", "direct")]


@pytest.fixture
def problem():
    return random_problem(M, N, cond=1e3, residual_norm=0.1)[:2]


def sign_matrix(size, m=M):
    return SparseSign(size).matrix(m, rng=1)


def uniform_sampling(rows, m=M):
    return scipy.sparse.eye_array(m, format="csr")[rows] * np.sqrt(m / len(rows))


def iterates_of(A, b, **options):
    iterates = []
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solve(A, b, callback=iterates.append, **options)
    return np.array(iterates)


FORMS = {
    "dense": lambda S: S.toarray(),
    "single": lambda S: S.toarray().astype("f4"),
    "csr": lambda S: S,
    "coo matrix": scipy.sparse.coo_matrix,
    "operator with no adjoint": lambda S: LinearOperator(S.shape, matvec=S.dot, dtype=float),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", CONVERGING)
def test_every_form_with_every_method(problem, form, method):
    A, b = problem
    solution = solve(A, b, method=method, sketch=FORMS[form](sign_matrix(300)))
    assert solution.sketch_size == 300
    assert relative_error(solution.x, householder(A, b)) < 1e-10


def test_a_list_is_read_as_an_array():
    x = solve([[1.0], [1.0], [1.0]], [1.0, 2.0, 9.0], method="sketch_and_solve", sketch=[[1, 1, 1]]).x
    np.testing.assert_allclose(x, [4.0])


def test_every_kind_of_matrix(problem, kind):
    A, b = problem
    S = sign_matrix(300)
    x = solve(kind(A), b, method="sketch_and_solve", sketch=S).x
    assert relative_error(x, householder(S @ A, S @ b)) < 1e-10


@pytest.mark.parametrize("dtype", [float, complex])
def test_every_library(library, rng, dtype):
    A, B, S = (
        gaussian(rng, (600, 5), dtype),
        gaussian(rng, (600, 2), dtype),
        gaussian(rng, (150, 600), dtype) / 150**0.5,
    )
    S /= np.sqrt(1 + (dtype is complex))
    arguments = library.put(A), library.put(B)
    rough = solve(*arguments, method="sketch_and_solve", sketch=library.put(S))
    assert relative_error(library.get(rough.x), householder(S @ A, S @ B)) < 1e-12
    assert relative_error(library.get(solve(*arguments, sketch=library.put(S)).x), householder(A, B)) < 1e-13


def test_weights_an_intercept_a_ridge_and_a_second_b(problem, rng):
    A, b = problem
    weights = rng.uniform(0, 2, M)
    factorization = factorize(A + 100, weights=weights, intercept=True, sketch=sign_matrix(300))
    for y, ridge in (b, 0.0), (b[::-1], 0.01):
        solution = factorization.solve(y, ridge=ridge)
        assert solution.sketch_size == 300
        assert relative_error(solution.x, centred_fit(A + 100, y, weights, ridge)[0]) < 1e-9


@pytest.mark.parametrize("ridge", [0.0, 0.5])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_wide_problem(rng, dtype, ridge):
    A, b = gaussian(rng, (N, M), dtype), gaussian(rng, N, dtype)
    solution = solve(A, b, sketch=sign_matrix(300), ridge=ridge)
    assert solution.sketch_size == 300
    assert relative_error(solution.x, A.conj().T @ np.linalg.solve(A @ A.conj().T + ridge * np.eye(N), b)) < 1e-13


@pytest.mark.parametrize("name", ["", "_damping", "_momentum"])
@pytest.mark.parametrize("multiple", [4, 25])
def test_iterative_sketching_follows_the_papers_recurrence(problem, name, multiple):
    A, b = problem
    S = sign_matrix(multiple * N)
    eps2 = 1 / multiple
    alpha, beta = {"": (1, 0), "_damping": ((1 - eps2) ** 2 / (1 + eps2), 0), "_momentum": ((1 - eps2) ** 2, eps2)}[
        name
    ]
    found = iterates_of(A, b, method="iterative_sketching" + name, sketch=S, max_iter=10)

    Q, R = np.linalg.qr(S @ A)
    x = before = np.linalg.solve(R, Q.T @ (S @ b))
    assert len(found) >= 5
    for iterate in found:
        assert relative_error(iterate, x) < 1e-9
        direction = scipy.linalg.cho_solve((R, False), A.T @ (b - A @ x))
        x, before = x + alpha * direction + beta * (x - before), x


@pytest.mark.parametrize("method", ["sketch_and_precondition", "sketch_and_apply", "spir"])
def test_the_krylov_methods_follow_lsqr(problem, method):
    A, b = problem
    S = sign_matrix(4 * N)
    found = iterates_of(A, b, method=method, sketch=S, max_iter=6)

    Q, R = np.linalg.qr(S @ A)
    start = np.linalg.solve(R, Q.T @ (S @ b))
    assert len(found) == 7
    for steps, iterate in enumerate(found[1:], 1):
        y = scipy.sparse.linalg.lsqr(A @ np.linalg.inv(R), b - A @ start, atol=0, btol=0, iter_lim=steps)[0]
        assert relative_error(iterate, start + np.linalg.solve(R, y)) < 1e-9


def test_the_basic_method_diverges_where_momentum_converges():
    A, b, *_ = random_problem(4000, 50, cond=1e3, residual_norm=0.1)
    S = sign_matrix(300, 4000)
    iterates = []
    with pytest.warns(ConvergenceWarning, match="sketch"):
        basic = solve(A, b, method="iterative_sketching", sketch=S, callback=iterates.append)
    residuals = np.linalg.norm(b - np.array(iterates) @ A.T, axis=1)
    assert (basic.converged, basic.sketch_size, len(basic.history)) == (False, 300, len(iterates))
    assert residuals[-1] > 10 * residuals[0]
    assert basic.residual_norm <= residuals[0] * (1 + 1e-12)
    momentum = solve(A, b, method="iterative_sketching_momentum", sketch=S)
    assert relative_error(momentum.x, householder(A, b)) < 1e-10


def test_slow_convergence_is_waited_for(problem):
    A, b = problem
    S = sign_matrix(300)
    stretch = np.linalg.norm(A @ factorize(A, sketch=S).preconditioner(), 2)
    solution = solve(A, b, method="iterative_sketching", sketch=S * stretch / np.sqrt(1.93))  # The rate is 0.93.
    assert solution.iterations > 100
    assert relative_error(solution.x, householder(A, b)) < 1e-9


def test_a_sketch_as_tall_as_a_is_used_too(problem):
    assert solve(*problem, sketch=sign_matrix(2 * M)).sketch_size == 2 * M


@pytest.mark.parametrize("method", ["auto", *SKETCHING])
@pytest.mark.parametrize("options", [{}, {"intercept": True}, {"tol": 1e-8}, {"rcond": 0}], ids=str)
def test_sampling_that_misses_a_rare_dummy_certifies_nothing(rng, method, options):
    A = np.column_stack([gaussian(rng, (M, 4)), np.arange(M) >= M - 3])
    b = A @ [1, 2, 3, 4, 500] + gaussian(rng, M)
    with pytest.warns(ConvergenceWarning, match="sketch"):
        solution = solve(A, b, method=method, sketch=uniform_sampling(np.arange(0, M - 3, 5)), **options)
    assert not solution.converged
    assert solution.backward_error > 1e-3
    assert solution.rank == 5


def test_sampling_that_misses_an_equation_of_a_wide_problem(rng):
    A = np.vstack([gaussian(rng, (4, M)), np.arange(M) >= M - 3])
    with pytest.warns(ConvergenceWarning, match="sketch"):
        assert solve(A, np.ones(5), sketch=uniform_sampling(np.arange(0, M - 3, 5))).backward_error > 1e-3


@pytest.mark.parametrize("method", CONVERGING)
@pytest.mark.parametrize("flaw", ["too large", "too small", "one row far too large", "zero"])
def test_the_certificate_owes_nothing_to_the_sketch(problem, method, flaw):
    A, b = problem
    S = sign_matrix(300).toarray()
    S *= {"too large": 1e6, "too small": 1e-6, "zero": 0}.get(flaw, 1 + 1e9 * np.eye(300, 1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = solve(A, b, method=method, sketch=S)
    true = true_backward_error(A, b, solution.x)
    assert true <= 10 * max(solution.backward_error, U)
    assert [warning.category for warning in caught] == [ConvergenceWarning] * (not solution.converged)
    assert not solution.converged or relative_error(solution.x, householder(A, b)) < 1e-9


def test_a_true_dependence_is_no_failure(problem):
    A, b = problem
    A = np.column_stack([A, A[:, 0]])
    with pytest.warns(RankWarning, match="rank 10"):
        solution = solve(A, b, sketch=sign_matrix(300))
    assert relative_error(solution.x, np.linalg.lstsq(A, b)[0]) < 1e-10


def test_a_cutoff_may_still_factor_a(problem):
    A, b = problem
    with pytest.warns(RankWarning):
        solution = solve(A, b, sketch=sign_matrix(300), rcond=0.02)
    assert solution.sketch_size == M
    assert relative_error(solution.x, np.linalg.lstsq(A, b, rcond=0.02)[0]) < 1e-12


def with_nan(S):
    S = S.copy()
    S.data[7] = np.nan
    return S


@pytest.mark.parametrize(
    ("sketch", "error", "message"),
    [
        (lambda: sign_matrix(300).T, ValueError, r"sketch has shape \(1500, 300\)"),
        (lambda: np.ones(M), ValueError, "sketch has shape"),
        (lambda: np.ones((N - 1, M)), ValueError, "too few rows"),
        (lambda: with_nan(sign_matrix(300)), ValueError, r"sketch\[0, \d+\]"),
        (lambda: with_nan(sign_matrix(300)).toarray(), ValueError, r"sketch\[0, \d+\]"),
        (lambda: FORMS["operator with no adjoint"](with_nan(sign_matrix(300))), ValueError, "sketch gave NaN"),
        (lambda: 1j * sign_matrix(300), TypeError, "sketch is complex"),
        (lambda: "gaussian", TypeError, "sketch is 'gaussian'"),
        (lambda: pytest.importorskip("array_api_strict").ones((300, M)), ValueError, "different places"),
    ],
)
def test_refusals(problem, sketch, error, message):
    with pytest.raises(error, match=message):
        solve(*problem, sketch=sketch())


def test_what_a_wide_problem_cannot_do_with_it(rng):
    A, S = gaussian(rng, (N, 200)), sign_matrix(100, 200)
    with pytest.raises(ValueError, match="sketch_and_solve"):
        solve(A, np.ones(N), sketch=S, method="sketch_and_solve")
    with pytest.raises(ValueError, match="ridge"):
        solve(A, np.ones(N), sketch=S, ridge=np.arange(200.0))


def test_a_nan_in_a_is_not_blamed_on_the_sketch(problem):
    A, b = problem
    A[3, 2] = np.nan
    with pytest.raises(ValueError, match=r"A\[3, 2\]"):
        solve(A, b, sketch=sign_matrix(300))


def test_a_subclass_with_its_own_apply_is_told(problem):
    class Own(SparseSign):
        def apply(self, A, *, rng=0):
            raise NotImplementedError

    with pytest.warns(UserWarning, match="pass it as a matrix"):
        x = solve(*problem, sketch=Own(300)).x
    np.testing.assert_array_equal(x, solve(*problem, sketch=SparseSign(300)).x)


@pytest.mark.parametrize(
    ("sketch", "form"),
    [
        (SparseSign(20), scipy.sparse.csr_array),
        (SparseSign(5), scipy.sparse.csr_array),
        (SparseSign(20, 1), scipy.sparse.csr_array),
        (Gaussian(20), np.ndarray),
        (SRTT(20), LinearOperator),
    ],
    ids=str,
)
@pytest.mark.parametrize("m", [300, 301])
def test_the_matrix_of_a_sketch_is_the_one_that_is_applied(sketch, form, m):
    S = sketch.matrix(m, 3)
    expected = sketch.apply(np.eye(m), rng=3)
    assert isinstance(S, form)
    np.testing.assert_allclose(S @ np.eye(m), expected, atol=1e-15)
    np.testing.assert_allclose(S.T @ (1j * np.eye(sketch.size)), 1j * expected.T, atol=1e-15)
    np.testing.assert_allclose(S @ np.arange(m), expected @ np.arange(m), atol=1e-11)


def test_a_matrix_needs_a_size_and_a_length():
    with pytest.raises(ValueError, match="size is None"):
        SparseSign().matrix(100)
    with pytest.raises(TypeError, match="m is"):
        SparseSign(10).matrix(100.0)
    with pytest.raises(ValueError, match="at most 5"):
        SRTT(10).matrix(5)
