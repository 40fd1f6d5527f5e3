"""What a solve returns."""

import math
from dataclasses import dataclass
from html import escape
from typing import Any, Generic

import numpy as np

from sketchls._backends import backend_of
from sketchls._common import Array, Host, ResultT, is_instance

_MOST_SHOWN = 6  # A longer x is shown by its ends, so that a solution stays within a line or two.
_ZERO_INTERCEPTS = ("0", "0+0j", "<0 to 0>", "<none>")
_NO_DIGIT = "NO DIGIT IS SURE"
_ONE_DIGIT = 0.1
_LEAST_ERROR = 2.0**-53  # An exact x has no more digits than its type.


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Generic[ResultT]):
    """A least-squares solution, with the evidence for it.

    Attributes
    ----------
    x : (n,) or (n, k) array
        Of A's library and on A's device. For data frames, files and SciPy's matrices it is a NumPy array.
    residual_norm : float or (k,) array
        √(Σ wᵢ|b − Ax|ᵢ²), without the ridge penalty.
    backward_error : float or (k,) array
        An estimate of the relative change to b and to A, its columns scaled to unit norm, that would make x exact.
        About 1e-16 (1e-7 in single precision) is as good as Householder QR. Near that level it may be an upper bound.
    forward_error : float or (k,) array
        An estimate, on the high side, of ‖x − x⋆‖/‖x‖, where x⋆ solves the problem as it was before its entries were
        rounded to their type. So 1e-9 means nine correct digits in x's largest entries, and above 0.1 none is sure. It
        includes what an early stop leaves. At a low rank it speaks of the directions that were kept.
    cond : float
        An estimate of the condition number of what was kept of A, its columns scaled.
    rank : int
        How many directions were kept. A ridge penalty counts towards it, and an intercept does not.
    converged : bool
        Whether the method's stopping rule was met.
    iterations : int
        How many iterates followed the starting one.
    method : str
        The method that ran. ``"auto"`` reports ``"direct"``, ``"gram"`` or ``"spir"``.
    sketch_size : int
        The rows of the matrix that was factored: those of the sketch, max(m, n) if A itself was, or 0 if
        scaling its columns was enough.
    history : (iterations + 1,) or (iterations + 1, k) NumPy array
        A running estimate of each iterate's backward error, which tends to err on the high side.
    intercept : float or (k,) array
        c, in b ≈ Ax + c. It is zero unless ``intercept=True`` was passed.
    groups : (G,) NumPy array or None
        The sorted labels, if ``by`` was passed. There is one fit for each.

    Notes
    -----
    For many fits, which come from a stack, from weights for each target or from groups, ``rank``, ``cond`` and
    ``converged`` have one entry for each. The norms, the errors and the intercept have x's shape without its axis of n.

    Examples
    --------
    >>> A, b = [[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], [1.0, 2.0, 4.0]
    >>> solution = sketchls.solve(A, b)
    >>> solution.x.round(3), solution.rank, solution.converged, solution.backward_error < 1e-15
    (array([0.833, 1.5  ]), 2, True, True)
    >>> solution.forward_error < 1e-13
    True
    """

    x: ResultT
    residual_norm: Array
    backward_error: Array
    cond: float
    rank: int
    converged: bool
    iterations: int
    method: str
    sketch_size: int
    history: Host
    # The defaults are also what a pickle without these fields gets.
    intercept: Any = 0.0
    forward_error: Any = None
    groups: Any = None

    def __repr__(self) -> str:
        shown = self._summary()
        names = ("x", "intercept", "method", "converged", "residual_norm", "backward_error", "forward_error", "rank")
        fields = ", ".join(f"{name}={shown[name]}" for name in names if name in shown)
        return f"Solution({fields})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left">{name}</th><td>{_as_html(value)}</td></tr>'
            for name, value in self._summary().items()
        )
        return f"<table><caption>sketchls.Solution</caption>{rows}</table>"

    def _summary(self) -> dict[str, str]:
        summary = {
            "x": _entries(self.x),
            "groups": _labels(self.groups),
            "intercept": _span(self.intercept, ".6g"),
            "method": repr(self.method),
            "converged": _verdicts(self.converged),
            "residual_norm": _span(self.residual_norm, ".6g"),
            "backward_error": _span(self.backward_error, ".1e"),
            "forward_error": _with_digits(self.forward_error),
            "rank": _span(self.rank),
            "cond": _span(self.cond, ".1e"),
            "iterations": _span(self.iterations),
            "sketch_size": str(self.sketch_size),
        }
        if summary["intercept"] in _ZERO_INTERCEPTS:
            del summary["intercept"]
        if self.groups is None:
            del summary["groups"]
        if self.forward_error is None:
            del summary["forward_error"]
        return summary


def sure_digits(error: float) -> int:
    """Return how many digits a relative error leaves right."""
    return math.floor(-math.log10(max(error, _LEAST_ERROR))) if error < 1 else 0


def _with_digits(errors: Array) -> str:
    """Return the forward error or its range, and what that means in digits."""
    text = _span(errors, ".1e")
    entries = None if errors is None else _on_host(errors)
    if entries is None or not entries.size:
        return text
    digits = sure_digits(entries.max())
    if digits:
        return f"{text} ({'at least ' if entries.ndim else ''}{digits} digit{'s' if digits > 1 else ''})"
    if not entries.ndim:
        return f"{text} ({_NO_DIGIT})"
    return f"{text} ({_NO_DIGIT} in {np.count_nonzero(~(entries <= _ONE_DIGIT))} of {entries.size})"


def _as_html(text: str) -> str:
    return f'<strong style="color:#d62728">{escape(text)}</strong>' if _NO_DIGIT in text else escape(text)


def _verdicts(converged: Array) -> str:
    """Return whether the fit converged, or how many of them did."""
    entries = _on_host(converged)
    if entries is None or not entries.ndim or not entries.size:
        return _span(converged)
    return f"<{np.count_nonzero(entries)} of {entries.size}>"


def _labels(groups: Host | None) -> str:
    if groups is None:
        return ""
    return " ".join(np.array2string(groups, separator=", ", threshold=_MOST_SHOWN, edgeitems=_MOST_SHOWN // 2).split())


def _entries(x: Array) -> str:
    """Return x on one line, as NumPy would abridge it, with its shape if some entries are left out."""
    shape = "×".join(map(str, x.shape))
    values = _on_host(x)
    if values is None:
        return f"<{shape} traced>"
    text = np.array2string(
        values,
        separator=", ",
        threshold=_MOST_SHOWN,
        edgeitems=_MOST_SHOWN // 2 if values.ndim == 1 else 1,
        formatter={"all": "{:.6g}".format},
    )
    text = " ".join(text.split())
    return f"{text} ({shape})" if "..." in text else text


def _span(values: Array, spec: str = "") -> str:
    """Return a number, or the range of several."""
    if values is None:
        return "None"
    entries = _on_host(values)
    if entries is None:
        return "<traced>"
    if entries.ndim == 0:
        return format(entries.item(), spec)
    if not entries.size:
        return "<none>"
    if entries.imag.any():
        return "<complex>"
    return f"<{entries.real.min().item():{spec}} to {entries.real.max().item():{spec}}>"


def _on_host(values: Array) -> Host | None:
    """Return a number or an array of any library as a NumPy array, or None if it has no value yet."""
    if is_instance(values, "jax.core", "Tracer"):
        return None
    if isinstance(values, int | float | complex | np.ndarray):
        return np.asarray(values)
    if not hasattr(values, "tolist"):
        return backend_of(values).to_host(values)
    try:
        return np.reshape(values.tolist(), tuple(values.shape))
    except RuntimeError:  # A tensor within `torch.vmap` has no storage.
        return None
