"""The public `Accumulator`. Users' pickles name this module."""

import threading
from typing import TYPE_CHECKING, Any, Self

from sketchls._common import Array, eager
from sketchls._fit.accumulation import Reduced, State, from_stored, to_stored, with_block
from sketchls._inputs import flag
from sketchls._solution import Solution

if TYPE_CHECKING:
    from sketchls.stats import Regression


class Accumulator:
    """A least-squares fit that takes its rows a block at a time, sees each once, and keeps none of them.

    It adds up as the normal equations do, over files, batches, workers or days, but it is as accurate as Householder
    QR. Its memory does not grow with the number of rows. Accumulators can be pickled, and merged with ``+`` or `sum`.

    Parameters
    ----------
    intercept : bool
        Whether to fit b ≈ Ax + c.

    Examples
    --------
    >>> monday = sketchls.Accumulator(intercept=True).add([[0.0], [1.0]], [1.0, 2.0])
    >>> tuesday = sketchls.Accumulator(intercept=True).add([[2.0], [3.0]], [2.0, 4.0])
    >>> fit = (monday + tuesday).solve()
    >>> fit.x.round(6), round(fit.intercept, 6)
    (array([0.9]), 0.9)
    """

    def __init__(self, *, intercept: bool = False) -> None:
        self._intercept = flag(intercept, "intercept")
        # Every change is one assignment of a new state, so an error or an interrupt leaves either all of it or none.
        self._state: State | None = None
        self._lock = threading.RLock()  # Without it, one of two threads that add at once would lose its rows.

    @property
    def rows(self) -> int:
        """How many rows have been added, those of zero weight included.

        Examples
        --------
        >>> sketchls.Accumulator().add(np.ones((5, 2)), np.ones(5)).rows
        5
        """
        state = self._state
        return 0 if state is None else state.rows

    @eager
    def add(self, A: Any, b: Any, weights: Any = None) -> Self:
        """Add a block of rows, and return this accumulator.

        The first block fixes the number of columns, the array library and the device. A block that is refused or
        interrupted leaves the accumulator as it was. The caller may overwrite a block as soon as this returns.

        Parameters
        ----------
        A : (m, n) matrix
            Anything that `sketchls.solve` takes in memory, with any number of rows.
        b : (m,) or (m, k) array
        weights : (m,) array, optional
            Each row's squared error is multiplied by its weight. A row of zero weight may have missing entries.

        Raises
        ------
        ValueError
            If an entry that has a weight is not finite, a weight is negative, or the columns differ from before.

        Examples
        --------
        >>> total = sketchls.Accumulator()
        >>> total.add([[1.0], [1.0]], [1.0, 2.0]).add([[1.0]], [4.0], weights=[2.0]).solve().x
        array([2.75])
        """
        with self._lock:
            self._state = with_block(self._state, A, b, weights)
        return self

    @eager
    def solve(self, *, ridge: Any = 0.0, rcond: float | None = None) -> Solution:
        """Return what `sketchls.solve` gives for all the rows so far. More rows may follow.

        The rows are gone, so `backward_error` is that of the reduced problem: see `reduce`.

        Parameters
        ----------
        ridge : float, (n,) array or (n, n) array
        rcond : float, optional
            Both are as in `sketchls.solve`.

        Examples
        --------
        >>> total = sketchls.Accumulator().add([[1.0], [1.0]], [1.0, 3.0])
        >>> total.solve().x, total.solve(ridge=2.0).x
        (array([2.]), array([1.]))
        """
        return self._reduced(rcond).solve(ridge)

    @eager
    def reduce(self) -> tuple[Array, Array]:
        """Return R and z, for which ‖b − Ax‖² = ‖z − Rx‖² + a constant, as `Factorization.reduce` does.

        Returns
        -------
        R : (n, n) array
            Upper triangular. With weights the problem is the weighted one, and with an intercept it is centred.
        z : (n,) or (n, k) array

        Examples
        --------
        >>> from scipy.optimize import nnls
        >>> total = sketchls.Accumulator().add([[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]], [2.0, 1.0, -1.0])
        >>> nnls(*total.reduce())[0]
        array([1.5, 0. ])
        """
        return self._reduced().square()

    @eager
    def regress(self) -> "Regression":
        """Return what `sketchls.stats.regress` gives for all the rows so far, with classical standard errors.

        Its `leverage` would need the rows again, and refuses.

        Examples
        --------
        >>> total = sketchls.Accumulator(intercept=True).add([[0.0], [1.0], [2.0], [3.0]], [1.0, 2.0, 2.0, 4.0])
        >>> total.regress().stderr.round(3)
        array([0.495, 0.265])
        """
        from sketchls.stats._accumulated import regress_reduced

        return regress_reduced(self._reduced())

    @eager
    def __add__(self, other: "Accumulator | int") -> Self:
        """Return a new accumulator of the rows of both, on this one's device."""
        total = self.__copy__()
        return total.__iadd__(other)

    def __radd__(self, other: int) -> Self:
        """Return a copy, for the 0 that `sum` starts from."""
        return self.__add__(other)

    @eager
    def __iadd__(self, other: "Accumulator | int") -> Self:
        """Add the other's rows to this accumulator, and return it."""
        if type(other) is int and other == 0:
            return self
        if not isinstance(other, Accumulator):
            return NotImplemented
        added = other._state
        with self._lock:
            self._state = self._merged(added, other._intercept)
        return self

    def __copy__(self) -> Self:
        copy = type(self).__new__(type(self))
        vars(copy).update(vars(self), _lock=threading.RLock())
        return copy

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()  # A state never changes, so it can be shared.

    def __getstate__(self) -> dict[str, Any]:
        return to_stored(self._intercept, self._state)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        intercept, state = from_stored(stored)
        Accumulator.__init__(self, intercept=intercept)
        self._state = state

    def __repr__(self) -> str:
        state = self._state
        shape = "no rows" if state is None else f"{state.rows}×{state.features.width} matrix"
        return f"Accumulator(<{shape}>, intercept={self._intercept})"

    def _merged(self, added: State | None, has_intercept: bool) -> State | None:
        """Return this accumulator's state with another's rows too."""
        own = self._state
        if added is None or not added.rows:
            return own or added
        if has_intercept != self._intercept:
            raise ValueError(
                f"One accumulator has intercept={self._intercept}, and the other intercept={has_intercept}. "
                "Make them alike."
            )
        return added if own is None else own.merge(added)

    def _reduced(self, rcond: float | None = None) -> Reduced:
        state = self._state
        if state is None:
            raise ValueError("The accumulator is empty, so even the number of columns is unknown. Call add first.")
        return Reduced(state, self._intercept, rcond)


def reduced(total: Accumulator) -> Reduced:
    """Return the small problem that stands for an accumulator's rows, for the parts of the package that stand on it."""
    return total._reduced()
