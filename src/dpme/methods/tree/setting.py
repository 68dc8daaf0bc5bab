"""What a relaxation is built from, and how it says that it cannot be."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dpme.errors import InfeasibleError
from dpme.methods.tree.node import Node, NoProof, Relaxation
from dpme.methods.tree.program import Program, Scaffold
from dpme.model.fields import Array, Index, Mask
from dpme.model.ranges import rounded
from dpme.model.structure import Feature, Structure
from dpme.protocol.context import Context
from dpme.recourse import questions
from dpme.recourse.sweep import StoredRecourse
from dpme.support.memory import fits

WIDE = 1e3
"""In long steps: a wider range is a "big M", which the second stage's rows may narrow."""
_FIXED = 1e-10
_BYTES_TO_REWRITE = 64
"""For each entry of a subproblem, with the arrays that are made along the way."""


@dataclass(frozen=True)
class Candidate:
    """A kind of relaxation. `root.py` lists them in the order of preference."""

    accepts: frozenset[Feature]
    build: Callable[[Setting], Relaxation | None]
    """Returns None where a later candidate suits better, or raises `NoProof`."""


@dataclass(frozen=True)
class Setting:
    context: Context
    recourse: StoredRecourse
    """Without the concave terms that secants bound."""
    scaffold: Scaffold
    root: Node
    start: Array
    """A good point of X."""

    @property
    def structure(self) -> Structure:
        return self.recourse.facts.structure

    @cached_property
    def boxed(self) -> Node:
        """The root, with the finite ranges that the rows imply for the entries in the cost."""
        entries, lo, hi = self.structure.in_cost, self.root.lo, self.root.hi
        for program in outer_programs(self.context, self.scaffold, self.root):
            lo, hi = program.ranges(entries, lo, hi)
            if (lo == np.inf).any():
                raise InfeasibleError(
                    "No first-stage decision is feasible. Check the rows and bounds."
                )
            if (hi - lo < WIDE * self.scaffold.scale)[entries].all():
                break
        for j in entries[~np.isfinite(hi - lo)[entries]]:
            side = "an upper" if np.isinf(hi[j]) else "a lower"
            raise NoProof(f"{side} bound on {self.context.model.names.of('x', int(j))}")
        lo, hi = rounded(lo, np.maximum(lo, hi), self.context.region.first.integer)
        if (lo > hi).any():
            name = self.context.model.names.of("x", int((lo > hi).argmax()))
            raise InfeasibleError(f"The rows and bounds leave no integer value for {name}.")
        return replace(self.root, lo=lo, hi=hi)

    @cached_property
    def entries(self) -> Index:
        """Those in the cost that can move."""
        root, entries = self.boxed, self.structure.in_cost
        return entries[(root.hi - root.lo > _FIXED * self.scaffold.scale)[entries]]

    @cached_property
    def is_concave(self) -> Mask:
        """The entries in which the whole objective is concave."""
        structure, is_concave = self.structure, np.zeros(len(self.start), dtype=bool)
        is_concave[structure.in_cost] = not structure.has(Feature.RISK, Feature.HINGE)
        is_concave[structure.in_rows] = is_concave[self.context.region.first.P.tocoo().row] = False
        return is_concave

    @property
    def is_extreme(self) -> bool:
        """Whether some optimum has the entries in the cost at a vertex, or at integers."""
        return bool((self.is_concave | self.context.region.first.integer)[self.entries].all())

    @property
    def is_at_hand(self) -> bool:
        """Whether this process holds all the scenarios."""
        return self.recourse.facts.ranks == 1

    @property
    def has_room(self) -> bool:
        """Whether a rewritten second stage fits, in which any entry may vary by scenario."""
        facts = self.recourse.facts
        return fits(_BYTES_TO_REWRITE * facts.entries * facts.count / facts.ranks)


def outer_programs(context: Context, scaffold: Scaffold, root: Node) -> Iterator[Program]:
    """X, and then X with the linear rows of one scenario, which often bound a price."""
    yield (program := Program(scaffold, root.lo, root.hi))
    s = context.recourse.inspect(questions.first_scenario)[0]
    linear = s.linear_rows
    program.add_columns(s.y_lo.at(0), s.y_hi.at(0), context.recourse.facts.units.y)
    rows = sp.hstack([s.T.at(0), s.W.at(0)], format="csr")[:linear].tocoo()
    limits = s.h_lo.at(0)[:linear], s.h_hi.at(0)[:linear]
    program.add_sparse_rows((rows.row, rows.col, rows.data), *limits)
    yield program
