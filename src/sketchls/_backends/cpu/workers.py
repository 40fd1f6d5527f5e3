"""The threads that share a pass.

BLAS divides a product differently for each thread count, and its idle threads spin beside ours. So during a solve it
is held to one thread, and we run fixed pieces of work side by side on as many threads as it was allowed. The result
then does not depend on how many that is.

`concurrent.futures` is not used, because it refuses work once the main thread has ended, and because a Ctrl-C can leave
its locks held. A `SimpleQueue` has neither fault.
"""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeAlias, TypeVar

import numpy as np

from sketchls._backends.cpu import blas_threads, machine
from sketchls._common import Host, split

T = TypeVar("T")
U = TypeVar("U")

_TASKS_IN_TURN = 8  # for each thread. All their results are held at once.

_Reply: TypeAlias = SimpleQueue[tuple[Any, BaseException | None]]
"""Receives what a task returned, and what it raised."""
_Task: TypeAlias = tuple[Callable[[Any], Any], Any, _Reply]


class _ThisThread(threading.local):
    team: "_Team | None" = None
    """The workers of the solve that this thread is running."""
    is_worker = False


_this_thread = _ThisThread()


class _Team:
    """Threads that take tasks from one queue. Each is started with a task of its own, so none waits for the rest."""

    def __init__(self) -> None:
        self._tasks: SimpleQueue[_Task | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._can_grow = not sys.is_finalizing()

    def submit(self, function: Callable[[T], Any], argument: T, size: int) -> _Reply:
        """Return the queue on which the task's outcome will arrive. The team may grow to this `size` for it."""
        reply: _Reply = SimpleQueue()
        task = (function, argument, reply)
        if len(self._threads) < size and self._start_thread(task):
            return reply
        if self._threads:
            self._tasks.put(task)
        else:
            reply.put((function(argument), None))
        return reply

    def _start_thread(self, task: _Task) -> bool:
        """Return whether a new thread has taken the task."""
        if not self._can_grow:
            return False
        name = f"sketchls_{len(self._threads)}"
        thread = threading.Thread(target=self._serve, args=([task],), name=name, daemon=True)
        try:
            thread.start()
        except RuntimeError:  # Python is shutting down, or the process has all the threads that it may.
            self._can_grow = False
            return False
        self._threads.append(thread)
        return True

    def dismiss(self) -> None:
        """Wait for the threads to end."""
        self._can_grow = False
        self._tasks.put(None)
        while self._threads:
            self._threads.pop().join()

    def _serve(self, first: list[_Task]) -> None:
        _this_thread.is_worker = True
        np.seterr(all="ignore")
        blas_threads.hold_this_thread()
        _run(*first.pop())  # The thread keeps its arguments, but must not keep the task's arrays.
        while (task := self._tasks.get()) is not None:
            _run(*task)
            del task  # It may refer to large arrays.
        self._tasks.put(None)  # for the next worker


def _run(function: Callable[[T], Any], argument: T, reply: _Reply) -> None:
    try:
        reply.put((function(argument), None))
    except BaseException as error:
        reply.put((None, error))


def _result(reply: _Reply) -> Any:
    """Wait for a task, and return or raise what it did."""
    value, error = reply.get()
    if error is not None:
        raise error
    return value


def thread_limit() -> int:
    """Return the threads that a pass may use: as many as BLAS may, if the process has that many processors."""
    if _this_thread.is_worker:
        return 1
    return min(blas_threads.users_limit(), machine.usable_cores())


@contextmanager
def kept_team() -> Iterator[None]:
    """Keep the workers from one pass to the next. They end with the outermost of these contexts."""
    if _this_thread.team is not None:
        yield
        return
    team = _Team()
    try:
        _this_thread.team = team
        yield
    finally:
        _this_thread.team = None
        team.dismiss()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread."""
    if _this_thread.is_worker or blas_threads.is_held():
        yield
        return
    try:
        blas_threads.hold()
        yield
    finally:
        try:
            blas_threads.release()
        except KeyboardInterrupt:  # Otherwise BLAS would stay on one thread for good.
            blas_threads.release()
            raise


@contextmanager
def callers_threads() -> Iterator[None]:
    """Undo `kept_team` and `one_blas_thread` while the caller's own code runs. It may fork, or start a solve."""
    team = _this_thread.team
    was_held = not _this_thread.is_worker and blas_threads.is_held()
    try:
        _this_thread.team = None
        if was_held:
            blas_threads.release()
        yield
    finally:
        _this_thread.team = team
        if was_held:
            blas_threads.hold()


def parallel_map(function: Callable[[T], U], tasks: Sequence[T], threads: int) -> Iterator[U]:
    """Yield `function` of each task, in order. At most threads + 1 results wait to be taken.

    A task that itself calls for threads runs on one. After an error or an interrupt, no further task is started.
    """
    threads = min(threads, len(tasks))
    if threads <= 1 or _this_thread.is_worker:
        yield from map(function, tasks)
        return
    abandoned = False

    def unless_abandoned(task: T) -> U | None:
        return None if abandoned else function(task)

    team = _this_thread.team or _Team()
    try:
        submitted = (team.submit(unless_abandoned, task, threads) for task in tasks)
        replies = deque(islice(submitted, threads + 1))
        while replies:
            yield _result(replies.popleft())
            replies.extend(islice(submitted, 1))
    finally:
        abandoned = True
        if team is not _this_thread.team:
            team.dismiss()


def run_all(function: Callable[[T], None], tasks: Sequence[T], threads: int) -> None:
    """Call `function` on each task, in no particular order. A slow task keeps no other waiting."""
    waiting = deque(tasks)

    def work(_: int) -> None:
        while True:
            try:
                task = waiting.popleft()
            except IndexError:
                return
            function(task)

    _on_each_thread(work, min(threads, len(tasks)), stop=waiting.clear)


def map_in_turns(function: Callable[[T], U], tasks: Sequence[T], threads: int) -> Iterator[U]:
    """Yield what `parallel_map` does. The caller works too, so a few short tasks wait for no thread to start."""
    results: dict[int, U] = {}

    def work(index: int) -> None:
        results[index] = function(tasks[index])

    for turn in split(len(tasks), _TASKS_IN_TURN * threads):
        indices = range(len(tasks))[turn]
        run_all(work, indices, threads)
        yield from map(results.pop, indices)


def share_chunks(claim_some: Callable[[Host, int], None], chunks: int, threads: int) -> None:
    """Call `claim_some(counter, thread)` on each thread until all the chunks are done.

    It runs a kernel that takes the numbers of its chunks from the counter. So Python runs about once for each thread,
    and not for each chunk. It should return within a fraction of a second, so that a Ctrl-C is noticed.
    """
    counter = np.zeros(1, np.int64)

    def work(thread: int) -> None:
        while counter[0] < chunks:
            claim_some(counter, thread)

    _on_each_thread(work, min(threads, chunks), stop=lambda: counter.fill(chunks))


def _on_each_thread(work: Callable[[int], None], threads: int, stop: Callable[[], None]) -> None:
    """Call `work` with each thread's number. The caller's own is zero. `stop` makes the others return soon."""
    if threads <= 1 or _this_thread.is_worker:
        work(0)
        return
    with kept_team():
        team = _this_thread.team
        assert team is not None
        try:
            replies = [team.submit(work, thread, threads - 1) for thread in range(1, threads)]
            work(0)
            for reply in replies:
                _result(reply)
        finally:
            stop()
