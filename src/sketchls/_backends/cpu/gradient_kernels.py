"""The fused gradient Aᵀ(B − AX) for a real A, which is read from memory once.

A is a flat array of lines (its rows or its columns) that start `ld` entries apart. Both layouts come down to two
operations on four lines and up to two vectors, which fit the registers of any processor. While they work on lines
that are in cache they prefetch the next, so the memory bus never rests.

X and G hold one vector to a row, padded with zeros to a multiple of WIDTH. R holds B on entry, one vector to a
row, and the residual on exit. `s` is the row scale.
"""

from typing import Any

from sketchls._backends.cpu.jit import helper, kernel
from sketchls._backends.cpu.simd import WIDTH, fma, gather, load, pointer, prefetch, splat, store, total
from sketchls._typing import Host


@helper
def _four(a: Any, lines: Any, j: int, length: int) -> Any:
    """Entries j onward of four lines."""
    if j + WIDTH <= length:
        return load(a, lines[0] + j), load(a, lines[1] + j), load(a, lines[2] + j), load(a, lines[3] + j)
    left = length - j
    return (
        gather(a, lines[0] + j, 1, left),
        gather(a, lines[1] + j, 1, left),
        gather(a, lines[2] + j, 1, left),
        gather(a, lines[3] + j, 1, left),
    )


@helper
def _dots(a: Any, lines: Any, length: int, ahead: int, v: Any, first: int, second: int) -> Any:
    """The products of four lines with the vectors at v[first] and, unless it is the same, v[second]."""
    p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = splat(0.0)
    j = 0
    while j < length:
        a0, a1, a2, a3 = _four(a, lines, j, length)
        prefetch(a, lines[0] + ahead + j)
        prefetch(a, lines[1] + ahead + j)
        x = load(v, first + j)
        p0, p1, p2, p3 = fma(a0, x, p0), fma(a1, x, p1), fma(a2, x, p2), fma(a3, x, p3)
        if second != first:
            x = load(v, second + j)
            q0, q1, q2, q3 = fma(a0, x, q0), fma(a1, x, q1), fma(a2, x, q2), fma(a3, x, q3)
        j += WIDTH
    p = total(p0), total(p1), total(p2), total(p3)
    return p, (total(q0), total(q1), total(q2), total(q3)) if second != first else p


@helper
def _add(a: Any, lines: Any, length: int, ahead: int, v: Any, first: int, second: int, p: Any, q: Any) -> None:
    """Add the combination p of four lines to v[first] and, unless it is the same, q to v[second]."""
    p0, p1, p2, p3 = splat(p[0]), splat(p[1]), splat(p[2]), splat(p[3])
    q0, q1, q2, q3 = splat(q[0]), splat(q[1]), splat(q[2]), splat(q[3])
    j = 0
    while j < length:
        a0, a1, a2, a3 = _four(a, lines, j, length)
        prefetch(a, lines[2] + ahead + j)
        prefetch(a, lines[3] + ahead + j)
        store(v, first + j, fma(a3, p3, fma(a2, p2, fma(a1, p1, fma(a0, p0, load(v, first + j))))))
        if second != first:
            store(v, second + j, fma(a3, q3, fma(a2, q2, fma(a1, q1, fma(a0, q0, load(v, second + j))))))
        j += WIDTH


@helper
def _lines(i: int, count: int, ld: int, start: int) -> Any:
    """Where lines i to i + 3 start. Past the end the last line repeats, and gets a zero coefficient."""
    last = count - 1
    return (
        start + i * ld,
        start + min(i + 1, last) * ld,
        start + min(i + 2, last) * ld,
        start + min(i + 3, last) * ld,
    )


@helper
def _finish(r: Any, at: int, s: Any, i: int, products: Any) -> Any:
    """Subtract four rows' products from b, and return the coefficients of those rows in the gradient."""
    r[at] -= s[i] * products[0]
    r[at + 1] -= s[i + 1] * products[1]
    r[at + 2] -= s[i + 2] * products[2]
    r[at + 3] -= s[i + 3] * products[3]
    return s[i] * r[at], s[i + 1] * r[at + 1], s[i + 2] * r[at + 2], s[i + 3] * r[at + 3]


@kernel
def by_rows(A: Host, ld: int, m: int, n: int, s: Host, X: Host, R: Host, G: Host) -> None:
    """G += Aᵀ(B − AX) for a row-major A. R and s are padded with zeros to a multiple of four rows."""
    a, scale, x, r, g = pointer(A), pointer(s), pointer(X), pointer(R), pointer(G)
    k, padded = X.shape
    ahead = ld * 4 * (1 + 128 // n)
    for i in range(0, m, 4):
        lines = _lines(i, m, ld, 0)
        for c in range(0, k, 2):
            d = min(c + 1, k - 1)
            p, q = _dots(a, lines, n, ahead, x, c * padded, d * padded)
            p = _finish(r, c * R.shape[1] + i, scale, i, p)
            if d != c:
                q = _finish(r, d * R.shape[1] + i, scale, i, q)
            _add(a, lines, n, ahead, g, c * padded, d * padded, p, q)


@kernel
def by_columns(A: Host, ld: int, m: int, n: int, s: Host, X: Host, R: Host, G: Host, T: Host) -> None:
    """G += Aᵀ(B − AX) for a column-major A, in strips that stay in cache, as tall as the scratch T is wide."""
    a, x, t, g = pointer(A), pointer(X), pointer(T), pointer(G)
    k, padded = X.shape
    height = T.shape[1]
    for top in range(0, m, height):
        rows = min(height, m - top)
        for c in range(0, k, 2):
            d = min(c + 1, k - 1)
            for i in range(c * height, (d + 1) * height):
                t[i] = 0.0
            for j in range(0, n, 4):
                u, v = c * padded + j, d * padded + j
                p, q = (x[u], x[u + 1], x[u + 2], x[u + 3]), (x[v], x[v + 1], x[v + 2], x[v + 3])
                _add(a, _lines(j, n, ld, top), rows, height, t, c * height, d * height, p, q)
            for e in range(c, d + 1):
                for i in range(rows):
                    R[e, top + i] -= s[top + i] * t[e * height + i]
                    t[e * height + i] = s[top + i] * R[e, top + i]
            for j in range(0, n, 4):
                p, q = _dots(a, _lines(j, n, ld, top), rows, height, t, c * height, d * height)
                for i in range(4):
                    g[c * padded + j + i] += p[i]
                    if d != c:
                        g[d * padded + j + i] += q[i]
