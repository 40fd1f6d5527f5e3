"""The controls and the record of a solve: its tolerance, iteration budget, history, callback and progress bar."""

import copy
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

from sketchls._common import Array, Host
from sketchls._solver.iteration.point import Point

_DEFAULT_MAX_ITER = 500
_FEW_ITERATIONS = 100  # The routes that trade a factor for iterations can need this many.

P = TypeVar("P", bound=Point)


class Monitor:
    def __init__(
        self,
        tol: float | None = None,
        max_iter: int | None = None,
        callback: Callable[[Array], object] | None = None,
        progress: bool = False,
    ) -> None:
        self.tol = tol
        self.max_iter = _DEFAULT_MAX_ITER if max_iter is None else max_iter
        self.callback = callback
        self.history: list[Host] = []
        self._progress = progress
        self._bar: Any = None

    @property
    def exhausted(self) -> bool:
        return len(self.history) > self.max_iter

    @property
    def is_thrifty(self) -> bool:
        """Whether the caller has allowed only a few iterations."""
        return self.max_iter < _FEW_ITERATIONS

    def nested(self, tol: float | None, outer: Callable[[Array], Array]) -> "Monitor":
        """Return a view of the same record for an inner problem, whose iterates `outer` translates."""
        inner = copy.copy(self)
        inner.tol = tol
        if (callback := self.callback) is not None:
            inner.callback = lambda y: callback(outer(y))
        return inner

    def record(self, x: Array, error: Host) -> None:
        """Note the starting x or the next iterate, with an estimate of its backward error."""
        self.history.append(error)
        if self.callback is not None:
            self.callback(x)
        if self._bar is not None:
            self._bar.set_postfix_str(f"backward error {error.max():.0e}", refresh=False)
            self._bar.update()

    def note(self, point: P) -> P:
        """Record an iterate that has been evaluated, and return it."""
        self.record(point.x, point.bound)
        return point

    def revise(self, error: Host) -> None:
        """Replace the latest estimate by a better one."""
        self.history[-1] = error

    def announce(self, phase: str, passes: Callable[[], float]) -> None:
        """Say what comes next. `passes` gives how many more the whole solve is likely to take, if anyone is looking."""
        if self._bar is not None:
            self._bar.total = self._bar.n + round(passes())
            self._bar.set_description(phase)

    def advance(self) -> None:
        """Count a pass that gives no iterate."""
        if self._bar is not None:
            self._bar.update()

    def translate(self, external: Callable[[Array], Array], context: Callable[[], AbstractContextManager[Any]]) -> None:
        """Have the callback run in `context`, on an iterate that has been through `external`."""
        callback = self.callback
        if callback is None:
            return

        def call(x: Array) -> None:
            with context():
                callback(external(x))

        self.callback = call

    def running(self) -> AbstractContextManager[None]:
        """Return the context that surrounds the passes."""
        return self._showing_progress() if self._progress else nullcontext()

    @contextmanager
    def _showing_progress(self) -> Iterator[None]:
        from tqdm.auto import tqdm

        with tqdm(unit="pass") as self._bar:
            yield
            self.announce("solved", lambda: 0)
