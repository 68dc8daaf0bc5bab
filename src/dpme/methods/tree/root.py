"""The root of the tree, and the choice of its relaxation."""

from dataclasses import dataclass, replace

import numpy as np

from dpme.methods.tree.node import Node, NoProof, Relaxation
from dpme.methods.tree.program import Scaffold
from dpme.methods.tree.relaxations import benders, enumeration, mccormick, means, smooth, vertices
from dpme.methods.tree.relaxations.secants import Secants
from dpme.methods.tree.setting import WIDE, Setting, outer_programs
from dpme.model.fields import Array
from dpme.model.ranges import rounded
from dpme.model.structure import Structure
from dpme.protocol.context import Context
from dpme.recourse import questions

RELAXATIONS = (
    benders.CANDIDATE,
    means.CANDIDATE,
    mccormick.CANDIDATE,
    vertices.CANDIDATE,
    smooth.CANDIDATE,
)
"""The first that takes a problem bounds it. Secants combine with any of them."""


@dataclass(frozen=True)
class Root:
    scaffold: Scaffold
    secants: Secants
    relaxation: Relaxation | None
    missing: str = ""
    """What a proof would need. Any search is then only a heuristic for the integers."""

    @property
    def description(self) -> str:
        assert self.relaxation is not None
        return self.relaxation.name + (" and secants" if len(self.secants) else "")


def make_root(context: Context, start: Array, unit: float) -> Root:
    """`start` is a good point of X, and `unit` the size of the objective there."""
    first = context.region.first
    scaffold = Scaffold(context, np.maximum(context.region.scale(start), np.abs(start)), unit)
    node = Node(*rounded(first.x_lo, first.x_hi, first.integer), np.empty((2, 0)))
    setting = Setting(context, context.recourse, scaffold, node, start)
    try:
        secants, rest = _with_secants(setting)
        return Root(scaffold, secants, _choose(rest))
    except NoProof as missing:
        if context.structure.refusal(enumeration.ACCEPTS):
            return Root(scaffold, Secants([], len(start)), None, str(missing))
        last = enumeration.Enumeration(setting)
        return Root(scaffold, Secants([], len(start)), last, "" if last.ends else str(missing))


def _choose(setting: Setting) -> Relaxation:
    needs = []
    for candidate in RELAXATIONS:
        try:
            if not setting.structure.refusal(candidate.accepts) and (
                relaxation := candidate.build(setting)
            ):
                return relaxation
        except NoProof as missing:
            needs.append(missing)
    raise needs[0] if needs else NoProof(_nearest(setting.structure))


def _nearest(structure: Structure) -> str:
    """What stands between the problem and the relaxation that takes most of it."""
    accepts = min((each.accepts for each in RELAXATIONS), key=lambda a: len(structure.features - a))
    return f"a model without {structure.refusal(accepts)}"


def _with_secants(setting: Setting) -> tuple[Secants, Setting]:
    """The concave curves of x alone, and the setting without them."""
    context, scaffold = setting.context, setting.scaffold
    secants = Secants(questions.curves_of(context.model.scenarios), len(setting.start))
    if not len(secants):
        return secants, setting
    root = replace(setting.root, ranges=np.tile([[-np.inf], [np.inf]], len(secants)))
    ranges = secants.within(root)
    for program in outer_programs(context, scaffold, root):
        ranges = secants.narrowed(program, ranges)
        if (ranges[1] - ranges[0] < WIDE * np.abs(secants.directions) @ scaffold.scale).all():
            break
    rest = context.recourse.rewritten(questions.without_curves)
    return secants, replace(
        setting, recourse=rest, root=replace(root, ranges=secants.usable(ranges))
    )
