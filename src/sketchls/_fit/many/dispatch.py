"""Which way each member takes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from sketchls._backends import CPU, Backend, CpuBackend
from sketchls._backends.members import DECLINED, FAINT, FITTED, Fits, Members, Rules
from sketchls._common import Host
from sketchls._fit.many import gather
from sketchls._fit.many.alone import Alone, fit_alone
from sketchls._fit.many.careful import fit_carefully
from sketchls._fit.many.options import Shared, rules_for
from sketchls._fit.many.report import many_solution
from sketchls._inputs import on_host
from sketchls._inputs.members import Many
from sketchls._solution import Solution

_LARGE = 2**25  # The work for which the ordinary solver's speed repays the calls that it makes.
_READ_WORK = 32  # Reading an entry counts as so many products.
_SIDE_BY_SIDE = 256  # A GPU fits this many members in the time of one.
_DOWNLOADS = 4  # The members that a GPU declines come to the host in at most so many parts, to bound their memory.
_WITNESSES = 3  # Of the members with a faint column, so many are solved alone to learn whether it deserves a warning.


def fit_many(many: Many, ridge: Any, options: Shared) -> Solution:
    """Return the solution that holds the fits of all the members."""
    backend = many.operand.backend
    with backend.context():
        rules = rules_for(many, ridge, options)
        ridge = 0.0 if rules.root is None else on_host(ridge, "ridge")  # A solve on any device can take it from there.
        with _progress(many.members.count, options.progress) as advance:
            job = _Job(many, ridge, options, rules, advance)
            job.run()
        return many_solution(many, rules, job.home, job.fits, job.alone, job.faint, job.witnesses())


class _Job:
    def __init__(self, many: Many, ridge: Any, options: Shared, rules: Rules, advance: Callable[[int], object]) -> None:
        self._many = many
        self._fit_one = partial(fit_alone, many, ridge, options)
        self._rules = rules
        self._advance = advance
        self._backend = backend = many.operand.backend
        members = many.members
        self.home = backend if backend.is_accelerator else CPU
        """Where the results are put together. The arrays of some libraries cannot be written to."""
        self.fits = Fits.declined(self.home.zeros, members.count, members.n, members.k, rules.dtype)
        self.alone: dict[int, Alone] = {}
        self.faint = np.zeros(0, int)

    def run(self) -> None:
        backend = self._backend
        members = self._many.members
        if not members.count:
            return
        large = _large_members(members, self._rules, backend.is_accelerator)
        small = np.delete(np.arange(members.count), large) if large.size else None
        if large.size < members.count:
            backend.fit_members(members, self._rules, small, self.fits)
        declined = np.setdiff1d(self._having(DECLINED), large, assume_unique=True)
        self._advance(members.count - large.size - declined.size)

        if backend.is_accelerator:
            for part in np.array_split(declined, 1 + (_DOWNLOADS - 1) * declined.size // members.count):
                self._finish_on_host(part)
        else:
            self._finish(backend, members, declined, self.fits, np.arange(members.count) if declined.size else declined)
        for p in large.tolist():
            _store(self.home, self.fits, np.array([p]), self._fit_alone(backend, members, p, p))
        self.faint = self._having(FAINT)

    def witnesses(self) -> dict[int, Alone]:
        """Return the ordinary results of the first few members with a faint column."""
        members = self._many.members
        backend = self._backend
        chosen = self.faint[:_WITNESSES]
        positions = chosen
        if backend.is_accelerator and chosen.size:
            members, backend, positions = gather.downloaded(backend, members, chosen), CPU, np.arange(chosen.size)
        return {
            p: self._fit_one(p, *gather.single(backend, members, position))
            for p, position in zip(chosen.tolist(), positions.tolist(), strict=True)
        }

    def _having(self, status: int) -> Host:
        return self.home.to_host(self.home.xp.nonzero(self.fits.status == status)[0])

    def _finish_on_host(self, which: Host) -> None:
        """Fit members that a GPU has declined. The number of transfers does not depend on how many they are."""
        if not which.size:
            return
        members = gather.downloaded(self._backend, self._many.members, which)
        host = CpuBackend(shape=(int(members.heights.sum()), members.n))
        fits = Fits.declined(host.zeros, members.count, members.n, members.k, self._rules.dtype)
        with host.context():
            self._finish(host, members, np.arange(members.count), fits, which)
        _store(self.home, self.fits, which, fits)

    def _finish(self, backend: Backend, members: Members, which: Host, fits: Fits, numbers: Host) -> None:
        """Fit these members in the careful way, or else alone. `numbers` gives each one's place in the whole call."""
        blocks = list(gather.alike(members, which))

        def fit_block(span: slice) -> Fits:
            return fit_carefully(backend, members, self._rules, blocks[span.start])

        results = backend.map(fit_block, [slice(i, i + 1) for i in range(len(blocks))])
        for block, result in zip(blocks, results, strict=True):
            _store(CPU, fits, block, result)
            for position in block[result.status == DECLINED].tolist():
                one = self._fit_alone(backend, members, position, int(numbers[position]))
                _store(CPU, fits, np.array([position]), one)
            self._advance(int(np.count_nonzero(result.status)))

    def _fit_alone(self, backend: Backend, members: Members, position: int, p: int) -> Fits:
        self.alone[p] = self._fit_one(p, *gather.single(backend, members, position))
        self._advance(1)
        solution = self.alone[p].solution
        arrays = "x", "intercept", "residual_norm", "backward_error", "forward_error"
        numbers = {"cond": solution.cond, "rank": solution.rank, "status": FITTED}
        fields = {name: backend.to_host(getattr(solution, name)) for name in arrays} | numbers
        return Fits(**{name: np.asarray(value)[None] for name, value in fields.items()})


def _large_members(members: Members, rules: Rules, is_accelerator: bool) -> Host:
    """Return the members that are better solved one at a time."""
    n = members.n
    heights = members.heights[:1] if members.grouping is None else members.heights
    heights = heights + (0 if rules.root is None else n)
    work = heights * float(n + members.k) * (np.minimum(heights, n) + _READ_WORK)
    work = np.broadcast_to(work, members.count)
    limit = _LARGE
    if is_accelerator:
        limit *= min(max(int(np.count_nonzero(work > _LARGE)), 1), _SIDE_BY_SIDE)
    return np.flatnonzero(work > limit)


def _store(home: Backend, fits: Fits, which: Host, results: Fits) -> None:
    """Write results from the host to these places."""
    places = home.xp.asarray(which)
    for field, values in zip(fits, results, strict=True):
        field[places] = home.xp.asarray(values.astype(field.dtype, copy=False))


@contextmanager
def _progress(total: int, is_shown: bool) -> Iterator[Callable[[int], object]]:
    if not is_shown:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit="fit") as bar:
        yield bar.update
