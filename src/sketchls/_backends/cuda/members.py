"""Many fits on a GPU: one launch, or two for single precision, however many members there are."""

from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from sketchls._backends import members as shared
from sketchls._backends.cuda import proof, trials
from sketchls._backends.cuda.algebra import CudaAlgebra
from sketchls._backends.cuda.launch import Kernel
from sketchls._backends.cuda.precision import in_double
from sketchls._backends.cuda.signature import C_TYPES, Settings
from sketchls._backends.members import FITTED, Fits, Grouping, Limits, Members, Pile, Rules
from sketchls._common import Array, DType, Host, acceptance

_WARP = 32
_LEAST_TEAM = 4
_TILE_ROWS = 16  # Shared memory limits how many warps run at once, and a tile is most of it.
_MOST_WARPS = 4  # in a block
_SHARED_BYTES = 48 << 10  # What a block may have on every card.
_WAVES = 64  # A team fits several members, once the grid has this many blocks for each multiprocessor.
_GLOBAL_BYTES = 2**27  # The most for the teams' memory, where a warp's does not fit in shared memory.
_CONSTANTS = {
    shared: "DECLINED FITTED FAINT FEW_ORDERS LIGHT_SHARE MANY_ORDERS MIDDLING_SHARE MOST_DEPENDENCES MOST_GROWTH "
    "MOST_SPREAD POWER_STEPS",
    acceptance: "DATA_ROUNDINGS DOUBT FORWARD_FLOOR FORWARD_MARGIN LONGEST_SUM SAFETY SHORTEST_SUM",
}


class MemberFits(CudaAlgebra):
    def fit_members(self, members: Members, rules: Rules, which: Host | None, fits: Fits) -> None:
        if shared.is_too_wide(members, rules):
            return
        A, B, W = (self._readable(pile) for pile in (members.A, members.B, members.W or members.B))
        members = replace(members, A=A, B=B, W=None if members.W is None else W)
        launches = _Launches(self.cupy, members, rules, shared.tallest_first(members, which), fits)
        # Most cards are many times quicker in single precision, which is enough for a well-conditioned member.
        for scalar in dict.fromkeys([rules.dtype, in_double(rules.dtype)]):
            kernel = launches.kernel(scalar, self.attributes["MultiProcessorCount"])
            if proof.trusts(self.cupy, kernel, _trial, kernel.settings):
                launches.run(kernel)

    def _readable(self, pile: Pile) -> Pile:
        if pile.array.dtype in C_TYPES:
            return pile
        return pile._replace(array=pile.array.astype(self.floating(pile.array.dtype)))


def settings(entry: DType, target: DType, weight: DType, result: DType, scalar: DType, team: int) -> Settings:
    types = {"Entry": entry, "Target": target, "Weight": weight, "Result": result, "Scalar": scalar}
    types |= {"Real": np.finfo(scalar).dtype, "Wide": in_double(scalar)}
    types |= {"Position": np.dtype("int64"), "Status": np.dtype("int32")}
    constants = {name: getattr(module, name) for module, names in _CONSTANTS.items() for name in names.split()}
    return (*types.items(), ("TEAM", team), ("TILE_ROWS", _TILE_ROWS), *constants.items())


class _Launches:
    """The kernel's arguments for some members, uploaded once."""

    def __init__(self, cupy: ModuleType, members: Members, rules: Rules, which: Host | None, fits: Fits) -> None:
        self._cupy = cupy
        self._members = members
        self._rules = rules
        self._count = members.count if which is None else len(which)
        piles = {"A": members.A, "B": members.B, "W": members.W}
        steps = [pile.array.strides[0] if pile and len(pile.array) > 1 else 0 for pile in piles.values()]
        order, starts = members.grouping or (None, None)
        self._piles = {
            **{name: None if pile is None else pile.array[0] for name, pile in piles.items()},
            "steps": self._upload(steps, np.int64),
            **{f"picks_of_{name}": self._upload(pile and pile.picks, np.int64) for name, pile in piles.items()},
            "order": self._upload(order, np.int64),
            "starts": self._upload(starts, np.int64),
        }
        self._task = {
            "noise": self._upload(rules.noise, np.float64),
            "root": self._upload(rules.root, in_double(rules.dtype)),
            "which": self._upload(which, np.int64),
        }
        self._results = fits._asdict() | {"x": fits.x.reshape(members.count, -1)}
        if not rules.intercept:
            self._results["intercept"] = None

    def kernel(self, scalar: DType, multiprocessors: int, team: int | None = None) -> Kernel:
        """Return the launch with this type of arithmetic. By default a team has a lane for each column."""
        members = self._members
        n = members.n
        width = n + members.k
        team = team or min(max(1 << (width - 1).bit_length(), _LEAST_TEAM), _WARP)
        room = (_TILE_ROWS * (width | 1) + n * (width + 2 * n) + 10 * width + _TILE_ROWS) | 1  # See members.cu.
        warp_bytes = _WARP // team * room * scalar.itemsize
        is_shared = warp_bytes <= _SHARED_BYTES
        warps = min(_SHARED_BYTES // warp_bytes, _MOST_WARPS) if is_shared else 1
        teams = warps * _WARP // team
        blocks = min(-(-self._count // teams), _WAVES * multiprocessors)
        shapes = {"limits": (len(Limits._fields),)}
        if not is_shared:
            blocks = min(blocks, max(_GLOBAL_BYTES // warp_bytes, 1))
        arrays = self._piles | self._task | self._results
        sizes = {name: array.shape for name, array in arrays.items() if array is not None}
        types = [pile.array.dtype for pile in (members.A, members.B)]
        weight = np.dtype("float64") if members.W is None else members.W.array.dtype
        return Kernel(
            "members.cu",
            "fit_members",
            settings(types[0], types[1], weight, self._rules.dtype, scalar, team),
            shapes | sizes | ({} if is_shared else {"rooms": (blocks * teams, room)}),
            blocks,
            (warps * _WARP,),
            warps * warp_bytes if is_shared else 0,
        )

    def run(self, kernel: Kernel) -> None:
        scalar = dict(kernel.settings)["Scalar"]
        limits = self._upload(Limits.of(self._rules, float(np.finfo(scalar).eps) / 2), np.float64)
        rooms = self._cupy.empty(kernel.shapes["rooms"], scalar) if "rooms" in kernel.shapes else None
        task = (limits, *self._task.values())
        kernel.launch(self._cupy, tuple(self._piles.values()), task, tuple(self._results.values()), rooms)

    def _upload(self, values: Any, dtype: DType) -> Array:
        return None if values is None else self._cupy.asarray(np.asarray(values, dtype))


def _trial(cupy: ModuleType, program: Settings) -> bool:
    """Fit weighted groups of several heights, each with an intercept and with more columns than a team has lanes."""
    types = dict(program)
    result = types["Result"]
    n = types["TEAM"] + 1
    starts = np.cumsum([0, *(4 * n + _TILE_ROWS + np.arange(3))])
    order = np.arange(starts[-1])[::-1]

    def numbers(columns: int, name: str) -> Host:
        dtype = types[name]
        if dtype.kind in "fc":
            return trials.whole_numbers((1, len(order), columns), dtype)
        return np.maximum(trials.whole_numbers((1, len(order), columns), np.dtype(float)), 0).astype(dtype)

    A, B, W = numbers(n, "Entry"), numbers(2, "Target"), np.abs(numbers(1, "Weight"))
    u = float(np.finfo(result).eps) / 2
    rules = Rules(True, None, False, None, u, np.full(n, acceptance.DATA_ROUNDINGS * u), result)
    A_pile, B_pile, W_pile = (Pile(cupy.asarray(array)) for array in (A, B, W))
    members = Members(len(starts) - 1, A_pile, B_pile, W_pile, Grouping(order, starts))
    fits = Fits.declined(lambda shape, dtype: cupy.asarray(np.zeros(shape, dtype)), members.count, n, 2, result)
    launches = _Launches(cupy, members, rules, None, fits)
    launches.run(launches.kernel(types["Scalar"], 1, types["TEAM"]))

    x, residual_norm, status = fits.x.get(), fits.residual_norm.get(), fits.status.get()
    for p in range(members.count):
        rows = members.rows(p)
        roots = np.sqrt(W[0, rows].astype(float))
        expected, squares, _, _ = np.linalg.lstsq(roots * np.insert(A[0, rows], 0, 1, axis=1), roots * B[0, rows])
        is_near = np.allclose(x[p], expected[1:], rtol=0, atol=u**0.7)
        if not (status[p] == FITTED and is_near and np.allclose(residual_norm[p] ** 2, squares, rtol=u**0.7)):
            return False
    return True
