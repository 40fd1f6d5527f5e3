"""One `Solution` for all the members, and one warning for each kind of trouble."""

from collections import Counter, defaultdict

import numpy as np

from sketchls._backends import Backend
from sketchls._backends.members import Fits, Rules
from sketchls._common import Array, Host, NoiseWarning, RankWarning, warn
from sketchls._fit.many.alone import Alone
from sketchls._inputs.members import TARGETS, Many
from sketchls._solution import Solution
from sketchls._solver.methods import HOUSEHOLDER

_MOST_NAMED = 5


def many_solution(
    many: Many,
    rules: Rules,
    home: Backend,
    fits: Fits,
    alone: dict[int, Alone],
    faint: Host,
    witnesses: dict[int, Alone],
) -> Solution:
    """Return the solution, and warn. `fits` lies at `home`, and holds the results of the members solved `alone` too."""
    xp = home.xp
    members = many.members
    m, n = many.operand.matrix.shape
    heights = m if members.grouping is None else members.heights
    equations = np.maximum(heights - rules.intercept, 0)
    full_rank = home.from_host(np.asarray(np.minimum(equations, n)))
    rank = fits.rank
    if np.min(equations, initial=n) < n and rules.has_uniform_ridge:  # A wide problem counts only its equations.
        rank = xp.minimum(rank, full_rank)
    converged = fits.status > 0
    if failed := [p for p, each in alone.items() if not each.solution.converged]:
        converged[home.from_host(np.array(failed))] = False

    is_low = rank < full_rank
    if warned := [p for p, each in alone.items() if any(category is RankWarning for _, category in each.cautions)]:
        is_low[home.from_host(np.array(warned))] = True  # A wide member may have had to give up the least norm.
    _warn_of_rank(many, home, is_low, rules.intercept)
    _pass_on_warnings(many, alone, faint, witnesses)

    def restored(values: Array, *axes: int) -> Array:
        values = xp.reshape(values, (*many.shape, *axes))
        return many.operand.restore(values if home.is_accelerator else _uploaded(many.operand.backend, values))

    def per_target(values: Array) -> Array:
        return restored(values[:, :k], *many.targets)

    k = many.targets[0] if many.targets else 1
    x = restored(fits.x[:, :n, :k], n, *many.targets)
    others = [each.solution for each in alone.values()]
    methods: Counter[str] = Counter({HOUSEHOLDER.name: members.count - len(others)})
    methods.update(solution.method for solution in others)
    batched_heights = np.delete(members.heights, list(alone)) if alone else members.heights
    factored_rows = [max(int(batched_heights.max()), n)] if batched_heights.size else []
    return Solution(
        x=x.T if many.form == TARGETS else x,
        residual_norm=per_target(fits.residual_norm),
        backward_error=per_target(fits.backward_error),
        forward_error=per_target(fits.forward_error),
        cond=restored(fits.cond),
        rank=restored(rank),
        converged=restored(converged),
        iterations=max((solution.iterations for solution in others), default=0),
        method=methods.most_common(1)[0][0],
        sketch_size=max([*factored_rows, *(solution.sketch_size for solution in others)], default=0),
        history=home.to_host(xp.max(fits.backward_error)).reshape(1) if members.count else np.zeros(1),
        intercept=per_target(fits.intercept) if rules.intercept else 0.0,
        groups=many.groups,
    )


def _uploaded(backend: Backend, values: Host) -> Array:
    """Return an array on the device in its own type, or in the nearest that the device has."""
    if backend.xp is np:
        return values
    types = backend.xp.__array_namespace_info__().dtypes(device=backend.device)
    narrower = {"float64": "float32", "complex128": "complex64", "int64": "int32"}
    name = values.dtype.name if values.dtype.name in types else narrower[values.dtype.name]
    return backend.xp.asarray(values.astype(name, copy=False), device=backend.device)


def _warn_of_rank(many: Many, home: Backend, is_low: Array, has_intercept: bool) -> None:
    low = home.xp.nonzero(is_low)[0]
    if not low.size:
        return
    once_centred = " once centred" if has_intercept else ""
    warn(
        f"In {_some_fits(many, low.size, home.to_host(low[:_MOST_NAMED]))}, A has a low rank{once_centred}, so x is "
        "the solution of least norm, as far as that keeps the fit. The solution's rank shows which they are. For "
        "unique fits, remove the redundant columns or add a ridge.",
        RankWarning,
    )


def _pass_on_warnings(many: Many, alone: dict[int, Alone], faint: Host, witnesses: dict[int, Alone]) -> None:
    """Give the first of each kind of warning that the ordinary solver had, with the members that it concerns."""
    concerned: defaultdict[type[Warning], set[int]] = defaultdict(set)
    examples: dict[type[Warning], str] = {}
    for p, (_, cautions) in sorted((alone | witnesses).items()):
        for message, category in cautions:
            if category is RankWarning or (p in witnesses and category is not NoiseWarning):
                continue
            if p in witnesses:  # It speaks for all the members that have a faint column.
                concerned[category].update(faint.tolist())
            concerned[category].add(p)
            examples.setdefault(category, f"In fit {many.name_of(p)}: {message}")
    for category, which in concerned.items():
        first = np.array(sorted(which)[:_MOST_NAMED])
        warn(f"This concerns {_some_fits(many, len(which), first)}. {examples[category]}", category)


def _some_fits(many: Many, count: int, first: Host) -> str:
    names = ", ".join(map(many.name_of, first.tolist()))
    more = ", ..." if count > len(first) else ""
    return f"{count:,} of the {many.members.count:,} fits ({names}{more})"
