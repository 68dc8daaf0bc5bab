"""The value and the Jacobian of any expression of x, by forward differentiation.

Every entry of every subexpression is a cell of one vector: the number 1, the number 0, x, and then
the rest. Operations of one kind and depth are done together, so S scalar expressions in a stack
cost no more to evaluate than one vector expression.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power

from dpme.errors import ModelError
from dpme.frontends.cvxpy import affine, calculus, text
from dpme.frontends.cvxpy.forms import Form, Shape, positions, reduction
from dpme.frontends.cvxpy.shadows import Fixed
from dpme.frontends.cvxpy.slots import Slots
from dpme.model.fields import Array, Index

_ONE, _ZERO, _X = 0, 1, 2
_JUMPS = (cp.floor, cp.ceil, cp.sign, cp.length)

Triplets = tuple[Index, Index, Array]
Rule = Callable[[Sequence[Array]], tuple[Array, list[calculus.Slopes]]]


class _Node(NamedTuple):
    cells: Index
    depth: int  # 0 for a constant, and 1 for x


@dataclass(frozen=True)
class _Sums:
    """Adds coef * first * second to the cells `target`."""

    target: Index
    first: Index
    second: Index
    coef: Array

    def run(self, cells: Array) -> list[Triplets]:
        by_first, by_second = self.coef * cells[self.second], self.coef * cells[self.first]
        cells += np.bincount(self.target, by_first * cells[self.first], len(cells))
        return [(self.target, self.first, by_first), (self.target, self.second, by_second)]


@dataclass(frozen=True)
class _Atoms:
    """B atoms of one kind. `target` and each of `args` hold cells, as (entries, B)."""

    rule: Rule
    target: Index
    args: list[Index]

    def run(self, cells: Array) -> list[Triplets]:
        cells[self.target], slopes = self.rule([cells[arg] for arg in self.args])
        return [
            _flat(self.target[slope.output], arg[slope.entry], slope.values)
            for arg, slope in zip(self.args, slopes, strict=False)
        ]


class Tape:
    """An expression that messages call `name`, as a function of the joined `variables`."""

    def __init__(
        self, name: str, expr: Any, variables: Sequence[cp.Variable], fixed: Fixed
    ) -> None:
        recorder = _Recorder(name, variables, fixed)
        self.size = sum(variable.size for variable in variables)
        self._output = recorder.node(expr).cells.ravel()
        self._start, self._depths = recorder.start(), recorder.steps()
        self.is_affine, self._varies = recorder.is_affine, recorder.varying_cells()

    def at(self, x: Array) -> tuple[Array, sp.csr_array]:
        """The flat value and its Jacobian. Outside the expression's domain they are not finite."""
        cells = self._start.copy()
        cells[_X : _X + self.size] = x[: self.size]
        place = np.cumsum(self._varies) * self._varies  # of each cell's gradient; 0 for a constant
        height = int(place.max()) + 1
        jacobian = sp.eye_array(height, self.size, k=-1, format="csr")
        for steps in self._depths:
            with np.errstate(all="ignore"):
                parts = [part for step in steps for part in step.run(cells)]
            rows, cols, slopes = map(np.concatenate, zip(*parts, strict=True))
            kept = self._varies[cols]
            entries = slopes[kept], (place[rows[kept]], place[cols[kept]])
            jacobian = jacobian + sp.csr_array(entries, (height, height)) @ jacobian
        return cells[self._output], jacobian[place[self._output]]

    def entries(self) -> Index:
        """The entries of x that the expression reads."""
        read = [self._output]
        for step in (step for steps in self._depths for step in steps):
            read += step.args if isinstance(step, _Atoms) else [step.first, step.second]
        cells = np.concatenate(read, axis=None) - _X
        return np.unique(cells[(cells >= 0) & (cells < self.size)])


class _Recorder:
    def __init__(self, name: str, variables: Sequence[cp.Variable], fixed: Fixed) -> None:
        self._name, self._fixed, self._count = name, fixed, _X
        self._x = {variable.id: _Node(self._cells(variable.shape), 1) for variable in variables}
        self._seen: dict[int, tuple[Any, _Node | None]] = {}
        self._constants: list[tuple[Index, Array]] = [(np.arange(_X), np.array([1.0, 0.0]))]
        self._sums: dict[int, list[tuple[Any, ...]]] = defaultdict(list)
        self._atoms: dict[tuple[int, Hashable], tuple[Rule, list[list[Index]]]] = {}
        self.is_affine = True

    def node(self, expr: Any) -> _Node:
        if (node := self._visit(expr)) is None:
            value = expr.value.toarray() if sp.issparse(expr.value) else expr.value
            node = _Node(self._cells(expr.shape), 0)
            self._constants.append((node.cells, value))
        return node

    def start(self) -> Array:
        cells = np.zeros(self._count)
        for where, value in self._constants:
            cells[where] = value
        return cells

    def varying_cells(self) -> Any:
        varies = np.ones(self._count, dtype=bool)
        varies[np.concatenate([where for where, _ in self._constants], axis=None)] = False
        return varies

    def steps(self) -> list[list[_Sums | _Atoms]]:
        """The operations, by depth."""
        steps: dict[int, list[_Sums | _Atoms]] = defaultdict(list)
        for depth, parts in self._sums.items():
            steps[depth].append(_Sums(*map(np.concatenate, zip(*parts, strict=True))))
        for (depth, _), (rule, members) in self._atoms.items():
            target, *args = (np.array(cells).T for cells in zip(*members, strict=True))
            steps[depth].append(_Atoms(rule, target, args))
        return [steps[depth] for depth in sorted(steps)]

    def _cells(self, shape: Shape) -> Index:
        cells = np.asarray(self._count + positions(shape))
        self._count += cells.size
        return cells

    def _visit(self, expr: Any) -> _Node | None:
        """None for a constant, which gets cells only if they are asked for."""
        if id(expr) not in self._seen:
            self._seen[id(expr)] = expr, self._record(expr)
        return self._seen[id(expr)][1]

    def _record(self, expr: Any) -> _Node | None:
        if not expr.args:
            return self._leaf(expr)
        if not isinstance(expr, Atom) or (isinstance(expr, _JUMPS) and expr.variables()):
            raise ModelError(f"{self._name} must be smooth, but holds {text.show(expr)}.")
        if not any([self._visit(arg) for arg in expr.args]):
            return None
        if isinstance(expr, affine.REARRANGEMENTS):
            args = [self.node(arg) for arg in expr.args]
            # An atom such as diag fills with zeros, which must come to mean the cell _ZERO.
            moved = expr.numeric([arg.cells - float(_ZERO) for arg in args])
            moved = moved.toarray() if sp.issparse(moved) else np.asarray(moved)
            return _Node(moved.astype(np.intp).reshape(expr.shape) + _ZERO, _deepest(args))
        if isinstance(expr, cp.cumprod) and expr.ndim == 1:
            heads = (expr.args[0][: k + 1] for k in range(expr.size))
            return self._visit(cp.hstack([cp.prod(head) for head in heads]))
        return self._algebra(expr) if affine.covers(expr) else self._nonlinear(expr)

    def _leaf(self, leaf: Any) -> _Node | None:
        if isinstance(leaf, cp.Parameter):
            self._fixed.read(leaf)
        if not isinstance(leaf, cp.Variable):
            return None
        if leaf.id not in self._x:
            raise ModelError(
                f"{self._name} holds {leaf.name()}, but may hold no other variable than those of "
                "the first stage. If it is one of them, add it to first_variables."
            )
        return self._x[leaf.id]

    def _algebra(self, atom: Any) -> _Node:
        """A sum or a product. The common ones skip the forms, which are slow for scalars."""
        out, is_product = self._cells(atom.shape), isinstance(atom, affine.PRODUCTS)
        if is_product and all(self._visit(arg) for arg in atom.args):
            self.is_affine = False
        is_dot = isinstance(atom, affine.MulExpression) and all(a.ndim == 1 for a in atom.args)
        terms: list[tuple[Any, ...]]
        if is_dot or isinstance(atom, affine.multiply | affine.DivExpression):
            args = [self.node(arg) for arg in atom.args]
            if isinstance(atom, affine.DivExpression):
                self.is_affine &= args[1].depth == 0
                args[1] = self._apply(partial(_whole_power, -1), -1, args[1:], args[1].cells.shape)
            terms = [(out, args[0].cells, args[1].cells, 1.0)]
        elif isinstance(atom, affine.AddExpression | affine.NegExpression):
            args = [self.node(arg) for arg in atom.args]
            sign = 1.0 if isinstance(atom, affine.AddExpression) else -1.0
            terms = [(out, arg.cells, _ONE, sign) for arg in args]
        elif isinstance(atom, affine.Sum):
            args = [self.node(atom.args[0])]
            target = out.ravel()[reduction(atom.args[0].shape, atom.axis)]
            terms = [(target, args[0].cells.ravel(), _ONE, 1.0)]
        else:
            args = [node for arg in atom.args if (node := self._visit(arg))]
            form = self._by_forms(atom)
            terms = [(out.ravel()[form.entry], form.left, form.right, form.coef)]
        depth = _deepest(args) + 1
        self._sums[depth] += [_flat(*term) for term in terms]
        return _Node(out, depth)

    def _by_forms(self, atom: Any) -> Form:
        """The atom with cells for symbols."""
        forms = [
            Form.of(arg.shape, left=node.cells.ravel()) if node else Form.constant(arg.value)
            for arg, node in zip(atom.args, map(self._visit, atom.args), strict=True)
        ]
        if isinstance(atom, affine.PRODUCTS):
            return affine.bilinear(atom, forms[0], forms[1], Slots(0))
        return affine.linear(atom, forms)

    def _nonlinear(self, atom: Any) -> _Node:
        settings = [self._setting(item) for item in atom.get_data() or ()]
        args = [self.node(arg) for arg in atom.args]
        self.is_affine = False
        if calculus.is_elementwise(atom):
            args = [arg._replace(cells=np.broadcast_to(arg.cells, atom.shape)) for arg in args]
        if isinstance(atom, Power) and (p := float(atom.p.value)).is_integer() and p:
            # cvxpy restricts odd powers to where they are convex, which nothing here needs.
            return self._apply(partial(_whole_power, p), p, args, atom.shape)
        rule = partial(_by_calculus, self._name, atom)
        return self._apply(rule, (type(atom), *settings), args, atom.shape)

    def _setting(self, item: Any) -> Hashable:
        if isinstance(item, cp.Expression):
            self._visit(item)
            item = item.value
        return repr(np.asarray(item, dtype=object).tolist())

    def _apply(self, rule: Rule, kind: Hashable, args: list[_Node], shape: Shape) -> _Node:
        out, depth = self._cells(shape), _deepest(args) + 1
        key = depth, (kind, *(arg.cells.shape for arg in args))
        members = self._atoms.setdefault(key, (rule, []))[1]
        members.append([out.ravel(), *(arg.cells.ravel() for arg in args)])
        return _Node(out, depth)


def _deepest(nodes: Sequence[_Node]) -> int:
    return max(node.depth for node in nodes)


def _flat(*arrays: Any) -> Any:
    shape = np.broadcast(*arrays).shape
    return [(a if np.shape(a) == shape and shape else np.full(shape, a)).ravel() for a in arrays]


def _whole_power(p: float, args: Sequence[Array]) -> tuple[Array, list[calculus.Slopes]]:
    every = np.arange(len(args[0]))
    return args[0] ** p, [calculus.Slopes(every, every, p * args[0] ** (p - 1))]


def _by_calculus(name: str, atom: Any, args: Sequence[Array]) -> Any:
    try:
        value, slopes = calculus.linearise(atom, args)
    except NotImplementedError:
        slopes = []
    if not slopes:
        raise ModelError(f"{name} holds {text.show(atom)}, for which cvxpy has no derivative.")
    return value, slopes
