"""The product P P' of a dense panel of lanes, summed over the lanes, a tile at a time.

A tile's sums stay in registers, which makes it several times as fast as a sparse product. The
panel holds `TILE` rows of P side by side for each of its `depth` columns, then the next such rows.
"""

from typing import Any

from dpme.engines.kernel.lanes import full, skip, total
from dpme.engines.kernel.workspace import step
from dpme.model.fields import Index

TILE = 4
USUAL_DEPTH = 64
"""Two tiles' rows of this depth fit in a core's first cache."""


def place_in_panel(row: Index, column: Index, depth: int) -> Index:
    return (row // TILE * depth + column) * TILE + row % TILE


@step
def _plus(sums: Any, a: Any, b: Any) -> Any:
    return sums[0] + a * b[0], sums[1] + a * b[1], sums[2] + a * b[2], sums[3] + a * b[3]


@step
def _add(into: Any, at: int, sums: Any) -> None:
    into[at] += total(sums[0])
    into[at + 1] += total(sums[1])
    into[at + 2] += total(sums[2])
    into[at + 3] += total(sums[3])


@step
def add_product(panel: Any, side: int, depth: int, filled: int, into: Any) -> None:
    """Of the first `filled` columns. Only the tiles of the lower triangle are added to."""
    zero = full(0.0)
    for i in range(0, side, TILE):
        for j in range(0, i + 1, TILE):
            first = second = third = fourth = zero, zero, zero, zero
            for k in range(filled):
                a, b = skip(panel, i * depth + k * TILE), skip(panel, j * depth + k * TILE)
                first, second = _plus(first, a[0], b), _plus(second, a[1], b)
                third, fourth = _plus(third, a[2], b), _plus(fourth, a[3], b)
            _add(into, i * side + j, first)
            _add(into, (i + 1) * side + j, second)
            _add(into, (i + 2) * side + j, third)
            _add(into, (i + 3) * side + j, fourth)
