"""Which rows or variables are joined to each other, directly or through others."""

import numpy as np
import scipy.sparse as sp

from dpme.model.canonical import Second
from dpme.model.cones import cone_rows
from dpme.model.fields import Index, Matrix


def components(one: Index, other: Index, size: int) -> Index:
    """The connected component of each of `size` nodes, where edge k joins one[k] and other[k]."""
    from scipy.sparse.csgraph import connected_components  # It is slow to import.

    graph = sp.coo_array((np.ones(len(one)), (one, other)), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1])


def row_blocks(s: Second, above: Matrix | None = None) -> Index:
    """The block of each row of W, after those of any further rows in y that stand above it."""
    above = above or Matrix.zeros(0, s.W.width)
    k, m, sizes = above.height, above.height + s.W.height, [cone.size for cone in s.cones]
    # The rows of a cone are joined as if by one more variable.
    rows = np.concatenate([above.rows, k + s.W.rows, np.arange(m - cone_rows(s.cones), m)])
    cones = s.W.width + np.repeat(np.arange(len(sizes)), sizes)
    cols = np.concatenate([above.cols, s.W.cols, cones])
    return components(rows, m + cols, m + s.W.width + len(sizes))[:m]
