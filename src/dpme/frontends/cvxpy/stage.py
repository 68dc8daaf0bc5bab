"""One stage of a model while it is compiled: its variables, and its constraints so far."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from dpme.errors import ModelError
from dpme.frontends.cvxpy import affine, attributes, calculus, conic, text
from dpme.frontends.cvxpy.forms import Form, Shape
from dpme.frontends.cvxpy.shadows import Shadows
from dpme.frontends.cvxpy.slots import Slots
from dpme.frontends.cvxpy.small import SmallForms
from dpme.frontends.cvxpy.symbols import Symbols
from dpme.model.cones import Cone
from dpme.model.fields import Array, Index, Mask

SIGN_HINT = "If that rests on the sign of a Parameter or Variable, declare it, as in nonneg=True."
_PRODUCTS = (
    "One factor must be a function of x alone, or both must be affine. Within a factor, write a "
    "square with cp.square, cp.sum_squares or cp.quad_form; or give the factor a variable of "
    "its own."
)
Separate = Callable[[Any, int, str], Any]
"""Takes a side of a constraint, the curvature that it needs and its label to one that has it."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Linear constraints: form >= 0 in the entries `lower`, and form <= 0 in those of `upper`."""

    form: Form
    lower: Mask
    upper: Mask
    names: list[str]


@dataclass(frozen=True, eq=False)
class ConicRows:
    form: Form
    cones: list[Cone]
    origin: str


class Stage(Symbols):
    def __init__(self, name: str, shadows: Shadows, slots: Slots, data: dict[int, Form]) -> None:
        super().__init__(shadows, slots)
        self.name, self._data = name, data
        self._polynomials: dict[int, tuple[Any, Form]] = {}
        self.lowered_to: dict[int, list[Rows | ConicRows]] = {}
        """The blocks that each constraint became, under its id."""
        self.adversary: tuple[list[Rows], Form] | None = None
        """In a game, the blocks that were dualised, and a multiplier for each of their rows."""
        self._small = SmallForms(self._leaf)
        self.start_over()

    def start_over(self) -> None:
        """Forget the stage's own variables and its constraints."""
        self.columns: dict[int, str] = {}
        """The symbol and the name of each of the stage's own variables, in order."""
        self.pinned: list[Rows] = []
        """Rows that stay first and as they are, because their multipliers are needed."""
        self.rows: list[Rows] = []
        self.conic: list[ConicRows] = []
        self._graphs: dict[int, tuple[Any, Form]] = {}

    def declare(self, variables: Sequence[cp.Variable], every_entry: bool) -> list[Form]:
        """Declare the user's variables. Entries that structure implies get a column on request."""
        copies = [self.shadows.variable(variable) for variable in variables]
        for variable, copy in zip(variables, copies, strict=True):
            names = text.entries(variable.name(), variable.shape)
            self._leaves[copy.id] = self._structured(variable, names, every_entry)
        for variable, copy in zip(variables, copies, strict=True):
            self._keep_in_domain(variable, self._leaves[copy.id], None)
        return [self._leaves[copy.id] for copy in copies]

    def new_variable(self, shape: Shape, names: Sequence[str]) -> Form:
        symbols = self._symbols(len(names))
        self.columns.update(zip(symbols.tolist(), names, strict=True))
        return Form.of(shape, right=symbols)

    def auxiliary(self, shape: Shape, origin: str) -> Form:
        return self.new_variable(shape, _auxiliary_names(shape, origin))

    def copied(self, form: Form, entries: Index, origin: str) -> Form:
        """The form, with a variable of its own in the place of each of those entries."""
        if not len(entries := np.unique(entries)):
            return form
        copy = self.auxiliary(entries.shape, origin)
        self.require(form.gather(entries) - copy, "==", origin)
        return form.terms(~np.isin(form.entry, entries)) + copy.scatter(entries, form.shape)

    def require(self, form: Form, relation: Literal["<=", "==", ">="], label: str) -> None:
        """Add the constraint `form relation 0`."""
        lower, upper = (np.full(form.size, relation != other) for other in ("<=", ">="))
        names = text.entries(f"({text.as_written(label)})", form.shape)
        self.rows.append(Rows(form, lower, upper, names))

    def constrain(
        self, constraints: Iterable[Any], origin: str | None = None, mend: Separate | None = None
    ) -> None:
        """Add the user's constraints, or those of the epigraph of `origin`."""
        for constraint in constraints:
            label = origin or text.show(constraint)
            relation = _RELATIONS.get(type(constraint))
            blocks = self.lowered_to.setdefault(constraint.id, [])
            if isinstance(constraint, Inequality) and (pair := self._both_ways(*constraint.args)):
                for side in pair:
                    self.require(side, "<=", label)
                blocks += self.rows[-2:]
            elif relation:
                form = self._small.form(*constraint.args)
                self.require(form or self._sides(constraint, label, mend)[0], relation, label)
                blocks.append(self.rows[-1])
            else:
                sides, fresh = (
                    self._sides(constraint, label, mend),
                    partial(self.auxiliary, origin=label),
                )
                # Functions of x stay out of cones, whose rows cannot be loosened one by one.
                forms = [self.copied(f, f.entry[f.left > self.earlier], label) for f in sides]
                self.conic.append(ConicRows(*conic.rows(constraint, forms, fresh, label), label))
                blocks.append(self.conic[-1])

    def _both_ways(self, small: Any, large: Any) -> list[Form]:
        """For |affine| <= large, two forms that are at most 0 and often become bounds."""
        is_entrywise = isinstance(small, cp.abs) or (
            isinstance(small, cp.norm_inf) and not small.shape
        )
        if not is_entrywise or np.broadcast_shapes(large.shape, small.shape) != small.shape:
            return []
        inner, limit = self._small.form(small.args[0]), self._small.form(large)
        if inner is None or limit is None:
            small, large = self.shadows.of(small), self.shadows.of(large)
            if not (small.args[0].is_affine() and large.is_concave()):
                return []
            inner, limit = (self.graph(side, text.show(side)) for side in (small.args[0], large))
        return [inner - limit, -inner - limit]

    def _sides(self, constraint: Any, label: str, mend: Separate | None) -> list[Form]:
        """The forms of a cone's arguments, or the one of a relation's left side less its right."""
        relation = _RELATIONS.get(type(constraint))
        args = [self.shadows.of(arg) for arg in constraint.args]
        if relation and len(args) == 2:
            args = [args[0] - args[1]]
        if mend:
            args = [mend(arg, _CURVATURE[relation], label) for arg in args]
        return [self.graph(arg, label) for arg in args]

    def graph(self, expr: Any, origin: str) -> Form:
        """An affine form that can take any value above a convex `expr`, or below a concave one."""
        if expr.is_constant():
            return self.polynomial(expr)
        if id(expr) not in self._graphs:
            if isinstance(expr, cp.Variable):
                form = self._variable(expr, origin)
            elif (small := self._small.form(expr)) is not None:
                form = small
            elif affine.covers(expr):
                form = self._affine(expr, [self.graph(arg, origin) for arg in expr.args])
            else:
                form = self.function(expr) if self.spares_cone(expr) else self.epigraph(expr)
            self._graphs[id(expr)] = expr, form
        return self._graphs[id(expr)][1]

    def polynomial(self, expr: Any) -> Form:
        """An exact form of the user's `expr` or its copy. Outer nonlinear atoms join `terms`."""
        if id(expr) not in self._polynomials:
            form = self._small.form(expr) if expr.args else None
            self._polynomials[id(expr)] = expr, form or self._polynomial(expr)
        return self._polynomials[id(expr)][1]

    def require_plain_settings(self, atom: Any) -> None:
        if {*map(id, atom.parameters())} - {id(p) for arg in atom.args for p in arg.parameters()}:
            raise ModelError(
                f"{self.shadows.show(atom)} has a Parameter as a setting, such as an exponent. "
                "Use a number there."
            )

    def reciprocal(self, divisor: Form, where: Any) -> Form:
        label = self.shadows.show(where)
        if not divisor.is_data:
            raise ModelError(f"{label} divides by a variable. Use cp.inv_pos or cp.quad_over_lin.")

        def invert(values: Array) -> Array:
            _refuse(values == 0, f"{label} divides by zero")
            return 1 / values

        return self.slots.apply(invert, [divisor], divisor.shape)

    def _structured(self, variable: cp.Variable, names: list[str], every_entry: bool) -> Form:
        if (source := attributes.sources(variable)) is None:
            return self.new_variable(variable.shape, names)
        if every_entry:
            form = self.new_variable(variable.shape, names)
            self.require(form - form.gather(source), "==", f"the structure of {variable.name()}")
            return form
        free = np.flatnonzero(source.ravel() == np.arange(variable.size))
        form = self.new_variable(free.shape, [names[k] for k in free])
        return form.scatter(free, variable.shape).gather(source)

    def _keep_in_domain(self, variable: cp.Variable, form: Form, origin: str | None) -> None:
        if [key for key, value in variable.attributes.items() if value] == ["nonneg"]:
            # The usual case, for which building cvxpy's constraint would take most of the time.
            self.require(-form, "<=", origin or f"0.0 <= {variable.name()}")
        else:
            self.constrain(variable.domain, origin)

    def _leaf(self, leaf: Any) -> Form | None:
        copy = self.shadows.of(leaf)
        if isinstance(copy, cp.Variable):
            return self._leaves.get(copy.id)
        return self.polynomial(copy)

    def _variable(self, variable: cp.Variable, origin: str) -> Form:
        if variable.id not in self._leaves:
            names = _auxiliary_names(variable.shape, origin)
            self._leaves[variable.id] = self._structured(variable, names, every_entry=False)
            self._keep_in_domain(variable, self._leaves[variable.id], origin)
        return self._leaves[variable.id]

    def _largest(self, pieces: list[Form], origin: str, on_a_piece: bool) -> Form:
        """A form above all pieces. One of data is a bound, so two pieces need only one row."""
        base, excess = Form.constant(0.0), self.auxiliary(pieces[0].shape, origin)
        if on_a_piece and len(pieces) == 2 and not any(piece.is_data for piece in pieces):
            # The smaller piece is the base, as the excess over it then cancels least.
            base = min(pieces, key=lambda piece: np.abs(piece.coef).max())
        for piece in pieces:
            self.require(-excess if piece is base else piece - base - excess, "<=", origin)
        return base + excess

    def epigraph(self, atom: Any, is_factor: bool = False) -> Form:
        """`graph` of a nonlinear atom. As a factor of x, it had better be a plain variable."""
        origin = self.shadows.show(atom)
        self.constrain(self.needed_domain(atom), origin)
        if isinstance(atom, cp.maximum | cp.minimum):
            sign = 1 if isinstance(atom, cp.maximum) else -1
            pieces = [self.graph(arg, origin).broadcast(atom.shape) for arg in atom.args]
            above = self._largest([piece.scaled(sign) for piece in pieces], origin, not is_factor)
            return above.scaled(sign)
        args = []
        for arg in atom.args:
            if not arg.is_affine():
                form, arg = self.graph(arg, origin), cp.Variable(arg.shape)
                self._leaves[arg.id] = form
            args.append(arg)
        value, constraints = conic.epigraph(atom, args, origin)
        self.constrain(constraints, origin)
        return self.graph(self.shadows.of(value), origin).broadcast(atom.shape)

    def _polynomial(self, expr: Any) -> Form:
        if affine.covers(expr):
            return self._affine(expr, [self.polynomial(arg) for arg in expr.args])
        if (copy := self.shadows.of(expr)) is not expr:
            return self.polynomial(copy)
        if isinstance(expr, cp.Variable):
            return self._leaves[expr.id]
        if isinstance(expr, cp.Parameter):
            return self._data[self.shadows.random[expr.id]]
        if isinstance(expr, cp.Constant):
            form = Form.constant(expr.value)
            _refuse(np.isnan(form.coef)[:, None], f"The constant {text.show(expr)} holds NaN")
            return form
        if expr.is_constant():
            return self._function_of_data(expr)
        if conic.is_identity(expr):
            return self.polynomial(expr.args[0])
        return self.term(expr, self.shadows.show(expr))

    def _affine(self, atom: Any, args: list[Form]) -> Form:
        if not isinstance(atom, affine.PRODUCTS):
            return affine.linear(atom, args)
        is_quotient = isinstance(atom, DivExpression)
        if not is_quotient or args[1].is_data:
            second = self.reciprocal(args[1], atom) if is_quotient else args[1]
            with suppress(affine.Cubic):
                form = affine.bilinear(atom, args[0], second, self.slots)
                if args[0].is_data or second.is_data or self._can_lower(form):
                    return form
        if not self.earlier:  # A first-stage cost, which the second stage will compute.
            return self.term(atom, self.shadows.show(atom))
        if self.depends_on(atom) == "earlier":
            return self.function(atom)
        for k in (1,) if is_quotient else (0, 1):
            other = args[1 - k]
            is_linear = not np.isin(other.left, list(self.columns)).any()
            if is_linear and self.depends_on(atom.args[k]) == "earlier":
                return self._times_function(atom, k, other)
        if is_quotient:
            self.reciprocal(args[1], atom)
        raise ModelError(
            f"The {self.name} term {self.shadows.show(atom)} is a product that dpme cannot take. "
            + _PRODUCTS
        )

    def _can_lower(self, form: Form) -> bool:
        """Whether each product is of two variables, of x and anything, or of the two stages."""
        pairs = form.terms((form.left > self.earlier) & (form.right > 0))
        is_plain = ~self.is_term(pairs.left) & ~self.is_term(pairs.right)
        is_across = self.is_term(pairs.left, "earlier") & ~self.is_term(pairs.right, "earlier")
        return bool((is_plain | is_across).all())

    def _function_of_data(self, atom: Any) -> Form:
        label = self.shadows.show(atom)

        def compute(*args: Array) -> Array:
            values = calculus.evaluate(atom, *args)
            _refuse(np.isnan(values), f"{label} is undefined")
            return values

        self.require_plain_settings(atom)
        forms = [self.polynomial(arg) for arg in atom.args]
        if calculus.is_elementwise(atom):
            forms = [form.broadcast(atom.shape) for form in forms]
        return self.slots.apply(compute, forms, atom.shape)


_RELATIONS: dict[type, Literal["<=", "==", ">="]] = {
    Inequality: "<=",
    NonPos: "<=",
    NonNeg: ">=",
    Equality: "==",
    Zero: "==",
}
_CURVATURE = {"<=": 1, ">=": -1, "==": 0, None: 0}


def _auxiliary_names(shape: Shape, origin: str) -> list[str]:
    return [f"an auxiliary of {text.as_written(origin)}"] * int(np.prod(shape))


def _refuse(bad: Mask, fault: str) -> None:
    if bad.any():
        where = f" in scenario {bad.any(axis=0).argmax()}" if bad.shape[1] > 1 else ""
        raise ModelError(f"{fault}{where}. Correct the data.")
