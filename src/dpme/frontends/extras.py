"""What a canonical form may have beyond the arguments of a `BilinearProblem`, as plain data."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpme.model.canonical import First, Model, Second
from dpme.model.cones import Cone, cone_rows
from dpme.model.fields import Vector
from dpme.model.links import Links


@dataclass(frozen=True)
class Extras:
    """Each field is that of `First` or `Second`."""

    auxiliary: int = 0
    first_cones: tuple[Cone, ...] = ()
    second_cones: tuple[Cone, ...] = ()
    weight_is_odds: bool = False
    links: Links | None = None

    @classmethod
    def of(cls, first: First, second: Second) -> Extras:
        auxiliary = first.auxiliary - first.has_threshold
        return cls(auxiliary, first.cones, second.cones, second.weight_is_odds, second.links)

    def added_to(self, model: Model) -> Model:
        """For a model of fixed scenarios that has no risk measure yet."""
        second = replace(
            model.scenarios,
            cones=self.second_cones,
            weight_is_odds=self.weight_is_odds,
            links=self.links,
        )
        first = replace(model.first, auxiliary=self.auxiliary, cones=self.first_cones)
        return replace(model, first=first, second=second)

    def require_fit(self, first: First, second: Second) -> None:
        """They may come from a damaged file, and the engines trust them."""
        if not 0 <= self.auxiliary < len(first.c):
            raise ValueError("auxiliary does not fit x")
        _require_cones(self.first_cones, Vector.shared(first.a_lo), Vector.shared(first.a_hi))
        _require_cones(self.second_cones, second.h_lo, second.h_hi)
        if self.links is not None and not _fits(self.links, len(first.c), second):
            raise ValueError("the rows across the scenarios do not fit the stages")


def _require_cones(cones: tuple[Cone, ...], lo: Vector, hi: Vector) -> None:
    for cone in cones:
        side = math.isqrt(2 * max(cone.size, 0))
        is_sound = {
            "soc": cone.size > 0,
            "exp": cone.size == 3,
            "pow": cone.size == 3 and 0 < cone.power < 1,
            "psd": cone.size == side * (side + 1) // 2 > 0,
        }
        if not is_sound.get(cone.kind):
            raise ValueError(f"there is no such cone as {cone}")
    start = lo.size - cone_rows(cones)
    if start < 0 or not lo.equals(hi)[start:].all():
        raise ValueError("the cones do not fit the rows")


def _fits(links: Links, n1: int, second: Second) -> bool:
    B, L, k = links.B, links.L, links.r.size
    data = B.entries, L.entries, links.r
    return (
        (B.height, B.width, L.height, L.width) == (k, n1, k, second.q.size)
        and links.lo.shape == links.hi.shape == (k,)
        and bool((links.lo <= links.hi).all())
        and all(each.count == len(second) or not len(each.varying) for each in data)
        and all(np.isfinite(each.base).all() and np.isfinite(each.values).all() for each in data)
    )
