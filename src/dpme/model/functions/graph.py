"""A vector function of x and the scenario's data, as a graph of operations.

It is linear in a vector of features: the number 1, then x, then the results of the steps, whose
arguments are in turn linear in the features before them. Any coefficient may vary by scenario.
Steps that all scenarios share come first, and are computed once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.model.editing import submatrix
from dpme.model.fields import Array, Index, Mask, Matrix, Span
from dpme.model.functions.enclosure import Enclosure
from dpme.model.functions.operations import Operation, Slopes
from dpme.model.matvec import Product, sums

EVERYONE = slice(None)
_MOST_SIDE, _MOST_PARTS, _PART_NUMBERS = 8, 128, 2**15
"""Of a box's parts: along an entry, in all, and their numbers. So few cost little more than one."""


class Undefined(ModelError):
    """A function has no finite value or slope at a point."""


class NoEnclosure(Exception):
    """The message is the text of a term that has no rule for one."""


@dataclass(frozen=True, eq=False)
class Step:
    operation: Operation
    features: Index
    args: tuple[Product, ...]
    text: Callable[[int], str]
    """The user's words for an entry of the result."""

    def only(self, is_kept: Mask) -> Step:
        """Some entries of the result, or all where each needs the whole arguments."""
        if is_kept.all() or not self.operation.is_entrywise:
            return self
        kept, every = np.flatnonzero(is_kept), np.ones(self.args[0].matrix.width, dtype=bool)
        args = tuple(Product(submatrix(arg.matrix, is_kept, every)) for arg in self.args)
        return Step(self.operation, self.features[kept], args, lambda k: self.text(int(kept[k])))


@dataclass(frozen=True, eq=False)
class Function:
    """Threads can share it. A point z may be longer than x, by auxiliary variables."""

    size: int  # of x
    steps: tuple[Step, ...]
    output: Product

    def take(self, span: Span) -> Function:
        steps = (replace(s, args=tuple(arg.take(span) for arg in s.args)) for s in self.steps)
        return Function(self.size, tuple(steps), self.output.take(span))

    def with_output(self, output: Matrix) -> Function:
        """Another linear function of the features, with only the results that it needs."""
        is_needed, steps = np.zeros(output.width, dtype=bool), list[Step]()
        is_needed[output.cols] = True
        for step in self.steps[::-1]:
            if (is_kept := is_needed[step.features]).any():
                steps.insert(0, step := step.only(is_kept))
                for arg in step.args:
                    is_needed[arg.matrix.cols] = True
        return Function(self.size, tuple(steps), Product(output))

    def of_features(self, is_kept: Mask) -> Function:
        """Numbered without some features that it does not use, such as entries of x."""

        def narrowed(product: Product) -> Product:
            return Product(submatrix(product.matrix, np.ones(product.matrix.height, bool), is_kept))

        place = np.cumsum(is_kept) - 1
        steps = (
            replace(step, features=place[step.features], args=tuple(map(narrowed, step.args)))
            for step in self.steps
        )
        return Function(int(place[self.size]), tuple(steps), narrowed(self.output))

    def links(self) -> tuple[Index, Index]:
        """Pairs of features, of which the first is computed from the second."""
        pairs = [np.empty((2, 0), np.intp)]
        for step in self.steps:
            for m in (arg.matrix for arg in step.args):
                if step.operation.is_entrywise:
                    pairs.append(np.array([step.features[m.rows], m.cols]))
                else:
                    pairs.append(np.reshape(np.meshgrid(step.features, np.unique(m.cols)), (2, -1)))
        result, source = np.hstack(pairs)
        return result[source > 0], source[source > 0]

    def text_with(self, entry: int) -> str:
        """The first term that holds an entry of x."""
        result, source = self.links()
        for step in self.steps:
            if (is_holder := np.isin(step.features, result[source == 1 + entry])).any():
                return step.text(int(is_holder.argmax()))
        return self.steps[-1].text(0)

    @cached_property
    def entries(self) -> Index:
        """The entries of x on which it depends."""
        matrices = [self.output, *(arg for step in self.steps for arg in step.args)]
        used = np.concatenate([each.matrix.cols for each in matrices])
        return np.unique(used[(used > 0) & (used <= self.size)]) - 1

    @cached_property
    def has_shared_steps(self) -> bool:
        return not any(len(arg.matrix.entries.varying) for s in self.steps for arg in s.args)

    def value(self, z: Array, span: Span = EVERYONE) -> Array:
        """As (entries, B), or as (entries, 1) if no scenario changes it."""
        return self.output(span, self.features(z, span)[0])

    def gradient(self, z: Array, span: Span, weights: Array) -> Array:
        """Of weights'value for each scenario, as (n1, B), in reverse mode."""
        slopes = self.features(z, span)[1]
        weights = self.output.transposed(span, weights)
        for step, by_argument in zip(self.steps[::-1], slopes[::-1], strict=True):
            of_result = weights[step.features]
            for arg, slope in zip(step.args, by_argument, strict=False):
                pulled = slope.values * of_result[slope.output]
                if slope.entry is not slope.output:
                    pulled = sums(slope.entry, pulled, arg.matrix.height)
                weights = weights + arg.transposed(span, pulled)
        gradient = np.zeros((len(z), weights.shape[1]))
        gradient[: self.size] = weights[1 : 1 + self.size]
        return gradient

    def jacobian(self, z: Array) -> tuple[Array, sp.csr_array]:
        """The value and the Jacobian of a function that no scenario changes, in forward mode."""
        features, slopes = self.features(z, EVERYONE)
        count = len(features)
        jacobian = sp.eye_array(count, self.size, k=-1, format="csr")
        for step, by_argument in zip(self.steps, slopes, strict=True):
            for arg, slope in zip(step.args, by_argument, strict=False):
                entries = slope.values[:, 0], (step.features[slope.output], slope.entry)
                local = sp.csr_array(entries, (count, arg.matrix.height))
                jacobian = jacobian + local @ (arg.matrix.at(0) @ jacobian)
        return self.output(EVERYONE, features)[:, 0], self.output.matrix.at(0) @ jacobian

    def features(self, z: Array, span: Span) -> tuple[Array, list[list[Slopes]]]:
        """Their values, and each step's slopes in its arguments."""
        features, slopes = np.zeros((self.output.matrix.width, 1)), []
        features[0], features[1 : 1 + self.size, 0] = 1, z[: self.size]
        for step in self.steps:
            with np.errstate(all="ignore"):
                value, slope = step.operation.linearise([arg(span, features) for arg in step.args])
            _require_finite(step, z[: self.size], value, slope)
            if value.shape[1] > features.shape[1]:
                features = np.repeat(features, value.shape[1], axis=1)
            features[step.features] = value
            slopes.append(slope)
        return features, slopes

    def enclosure(self, lo: Array, hi: Array, span: Span = EVERYONE) -> Enclosure:
        """On a box that is finite in `entries`, at those of its points where it is defined."""
        *_, (found,) = self.enclosed_arguments(lo[:, None], hi[:, None], span)
        return found

    def close_enclosure(self, lo: Array, hi: Array) -> Enclosure:
        """Of a function that no scenario changes, from those of many parts of the box.

        Its error then nears the function's own distance from a plane, where that of a whole box
        adds up the errors of all steps.
        """
        k, width = len(self.entries), self.output.matrix.width
        most = min(_MOST_PARTS, _PART_NUMBERS // (width * (3 + 2 * k)))
        side = min(int(max(most, 1) ** (1 / max(k, 1))), _MOST_SIDE)
        if side == 1 or not k:
            return self.enclosure(lo, hi)
        places = np.zeros((len(lo), side**k))
        places[self.entries] = np.indices([side] * k).reshape(k, -1)
        step = np.zeros((len(lo), 1))
        step[self.entries, 0] = (hi[self.entries] - lo[self.entries]) / side
        below = lo[:, None] + step * places
        *_, (parts,) = self.enclosed_arguments(below, below + step, EVERYONE)
        with np.errstate(all="ignore"):
            return parts.joined((2 * places[self.entries] + 1) / side - 1, side)

    def enclosed_arguments(self, lo: Array, hi: Array, span: Span) -> Iterator[list[Enclosure]]:
        """Those of each step in turn, and last the output. The box is (n1, B) or (n1, 1)."""
        table = Enclosure.of_box(lo, hi, self.entries, self.output.matrix.width).table
        for step in self.steps:
            with np.errstate(all="ignore"):
                args = [Enclosure(table).mapped(arg.matrix, span) for arg in step.args]
                found = step.operation.enclose(args)
            yield args
            if found is None:
                raise NoEnclosure(step.text(0))
            if found.table.shape[2] > table.shape[2]:
                table = np.repeat(table, found.table.shape[2], axis=2)
            table[step.features] = found.table
        with np.errstate(all="ignore"):
            output = Enclosure(table).mapped(self.output.matrix, span)
        yield [output]


def undefined(text: str, x: Array) -> Undefined:
    return Undefined(
        f"The term {text} has no finite value or slope at x = "
        f"{np.array2string(x, threshold=12, precision=6)}. Add first-stage constraints that keep x "
        "inside its domain."
    )


def _require_finite(step: Step, x: Array, value: Array, slopes: list[Slopes]) -> None:
    for output, values in (np.arange(len(value)), value), *((s.output, s.values) for s in slopes):
        if not (is_finite := np.isfinite(values).all(axis=1)).all():
            raise undefined(step.text(int(output[is_finite.argmin()])), x)
