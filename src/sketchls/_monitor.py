"""The record of a solve: its iteration budget, history, callback and progress bar."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sketchls._typing import Array, Host


class Monitor:
    def __init__(self, tol: float | None = None, max_iter: int = 0, *, progress: bool = False) -> None:
        self.tol = tol
        self.max_iter = max_iter
        self.callback: Callable[[Array], object] | None = None
        self.history: list[Host] = []
        self._progress = progress
        self._bar: Any = None

    @property
    def exhausted(self) -> bool:
        return len(self.history) > self.max_iter

    def nested(self, tol: float | None, outer: Callable[[Array], Array]) -> "Monitor":
        """The same record, for an inner problem with its own `tol`, whose iterates `outer` translates."""
        inner, callback = copy.copy(self), self.callback
        inner.tol = tol
        if callback is not None:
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

    def revise(self, error: Host) -> None:
        """Replace the latest estimate by a better one."""
        self.history[-1] = error

    def announce(self, phase: str, passes: int) -> None:
        """Say what comes next, and how many more passes over A the whole solve is likely to take."""
        if self._bar is not None:
            self._bar.total = self._bar.n + passes
            self._bar.set_description(phase)

    def advance(self) -> None:
        """Count a pass that gives no iterate."""
        if self._bar is not None:
            self._bar.update()

    @contextmanager
    def running(self) -> Iterator[None]:
        if not self._progress:
            yield
            return
        from tqdm.auto import tqdm

        with tqdm(unit="pass") as self._bar:
            yield
            self.announce("solved", 0)
