"""A nonlinear atom in an objective, or a function of x in a constraint."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from dpme.frontends.cvxpy.forms import Form
from dpme.model.fields import Index, Mask

PIECEWISE_LINEAR = (cp.abs, cp.maximum, cp.minimum, cp.max, cp.min, cp.norm1, cp.norm_inf)


@dataclass(eq=False)
class Term:
    """The atom's entries are symbols until it is lowered."""

    atom: Any
    symbols: Index
    depends_on: Literal["earlier", "own", "both"]
    text: str
    written: Any = None
    """The term itself, where `atom` has stand-ins, or where its curvature is of no use."""

    @property
    def expression(self) -> Any:
        return self.atom if self.written is None else self.written

    @property
    def is_function(self) -> bool:
        """It is computed from x, and never lowered."""
        return self.written is self.atom

    @property
    def is_dcp(self) -> bool:
        return bool(self.atom.is_convex() or self.atom.is_concave())

    @property
    def curvature(self) -> int:
        return 1 if self.atom.is_convex() else -1

    def holds(self, symbols: Index) -> Mask:
        first = self.symbols[0] if len(self.symbols) else 0
        return (symbols >= first) & (symbols < first + len(self.symbols))

    def factor(self, cost: Form) -> Form:
        """What each entry is multiplied by, in a cost whose terms all hold this one."""
        is_left = self.holds(cost.left)
        return replace(
            cost,
            shape=self.symbols.shape,
            entry=np.searchsorted(self.symbols, np.where(is_left, cost.left, cost.right)),
            left=np.where(is_left, 0, cost.left),
            right=np.where(is_left, cost.right, 0),
        )
