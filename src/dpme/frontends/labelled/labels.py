"""Check that inputs which share an axis agree on its labels. Nothing is ever reordered."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dpme.errors import ModelError
from dpme.model.fields import Array, Index

if TYPE_CHECKING:
    import pandas as pd

Labels: TypeAlias = "pd.Index | None"
_BY_POSITION = "To pair them by position, pass .to_numpy()."
_MOST_SPELLED_OUT = 8  # labels in a suggested fix, which should fit on a line


@dataclass(frozen=True, eq=False)
class Table:
    """One input: what messages call it, its numbers, and the labels of each axis."""

    name: str
    values: Array
    labels: tuple[Labels, ...]


class Axis:
    """An axis that several inputs share. The first of them with labels sets its order.

    The same labels in another order are refused, and other inputs are paired by position.
    `quiet` allows different labels without a warning. `independent` also allows labels that
    repeat or partly agree, as those of separate random draws from a table do.
    """

    def __init__(
        self,
        noun: str,
        index: Labels = None,
        owner: str = "",
        *,
        quiet: bool = False,
        independent: bool = False,
    ) -> None:
        self.noun, self.index, self.owner = noun, index, owner
        self._quiet, self._independent = quiet, independent

    def check(self, table: Table, axis: int) -> None:
        own, index = self.index, table.labels[axis]
        if index is None:
            return
        if own is not None:
            self._require_not_transposed(table, axis)
            self.require_same_order(table.name, index, axis)
            self._doubt_different_labels(table.name, own, index)
        if own is None or (are_positions(own) and not are_positions(index)):
            self.index, self.owner = index, table.name

    def require_same_order(self, name: str, index: Labels, axis: int | None) -> None:
        """`axis` is where the input has these labels, if that is known."""
        own = self.index
        if own is None or index is None or not _is_shuffled(own, index):
            return
        if self._independent and not own.is_unique:
            return
        at = int(np.not_equal(*_codes(own, index)).argmax())
        raise ModelError(
            f"{self.owner} and {_lower(name)} list the same {self.noun} in different orders: "
            f"from position {at}, the former has {some(own[at:])} and the latter has "
            f"{some(index[at:])}. {_how_to_reorder(own, axis)} {_BY_POSITION}"
        )

    def _require_not_transposed(self, table: Table, axis: int) -> None:
        """A square table has the right shape either way round, but not the right labels."""
        own, found = self.index, table.labels[axis]
        if own is None or found is None or _is_same_axis(own, found):
            return
        if found.name is None and are_positions(found):
            return
        for other, index in enumerate(table.labels):
            if _is_same_axis(own, index):
                raise ModelError(
                    f"{table.name} has the {self.noun} of {_lower(self.owner)} on its axis "
                    f"{other}, but they belong on axis {axis}. Transpose it."
                )

    def _doubt_different_labels(self, name: str, own: pd.Index, index: pd.Index) -> None:
        """Numbers and dates may be shifted or drawn on purpose, but names are meant to agree."""
        if self._independent or len(own) != len(index) or own.equals(index):
            return  # a wrong length is for the check of shapes to report
        if are_positions(own) or are_positions(index):
            return
        both = f"{self.owner} and {_lower(name)}"
        ours, theirs = _codes(own, index)
        is_crossed = (np.isin(theirs, ours) & (ours != theirs)).any()
        if is_crossed and isinstance(own[0], str) and own.is_unique and index.is_unique:
            raise ModelError(
                f"{both} share only some labels of their {self.noun}: the former alone has "
                f"{some(own[~np.isin(ours, theirs)])}, and the latter alone has "
                f"{some(index[~np.isin(theirs, ours)])}. Make them agree. {_BY_POSITION}"
            )
        if not self._quiet:
            warnings.warn(
                f"{both} have different labels on their {self.noun}, so they are paired by "
                "position. If that is meant, pass .to_numpy().",
                stacklevel=2,
            )


def _how_to_reorder(own: pd.Index, axis: int | None) -> str:
    if not own.is_unique:
        return "Labels repeat, so sort both, as with .sort_index()."
    is_short = len(own) <= _MOST_SPELLED_OUT and own.inferred_type in ("string", "integer")
    order = repr(own.tolist()) if is_short else "labels"
    if axis is None:
        fix = f".loc[{order}] for rows or .loc[:, {order}] for columns"
    else:
        # pandas and xarray both take this.
        fix = f".loc[{':, ' * axis}{order}]" + (" (in polars, .select)" if axis == 1 else "")
    return f"Reorder the latter with {fix}{'' if is_short else ', by the labels of the former'}."


def place(labels: Sequence[Labels], position: Sequence[Any], leading: str = "") -> str:
    """An entry in the user's terms, such as "scenario 2 ('high'), column 'north'"."""
    parts = []
    for axis, at in enumerate(position):
        index = labels[axis] if axis < len(labels) else None
        label = None if index is None or are_positions(index) else some(index[at : at + 1])
        if axis == 0 and leading:
            parts.append(f"{leading} {at}" + (f" ({label})" if label else ""))
        else:
            noun = "column" if 0 < axis == len(position) - 1 else "row"
            parts.append(f"{noun} {label or at}")
    return ", ".join(parts)


def are_positions(index: pd.Index) -> bool:
    """Whether these are only the labels 0, 1, 2... that pandas gives by default."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _codes(one: pd.Index, other: pd.Index) -> tuple[Index, Index]:
    """Both as numbers that are equal where the labels are, counted in order of appearance."""
    one, other = one.to_flat_index(), other.to_flat_index()
    if one.dtype != other.dtype:
        one, other = one.astype(object), other.astype(object)
    codes = one.append(other).factorize(use_na_sentinel=False)[0]
    return codes[: len(one)], codes[len(one) :]


def _has_same_labels(one: pd.Index, other: pd.Index) -> bool:
    if len(one) != len(other):
        return False
    ours, theirs = _codes(one, other)
    return np.array_equal(np.sort(ours), np.sort(theirs))


def _is_shuffled(one: pd.Index, other: pd.Index) -> bool:
    if len(one) != len(other) or one.equals(other):
        return False
    return _has_same_labels(one, other) and not np.array_equal(*_codes(one, other))


def _is_same_axis(one: pd.Index, other: Labels) -> bool:
    if other is None:
        return False
    if one.name is not None and one.name == other.name:
        return True
    return not are_positions(one) and (one.equals(other) or _has_same_labels(one, other))


def some(index: pd.Index, most: int = 4) -> str:
    shown = [repr(label) if isinstance(label, str) else str(label) for label in index[:most]]
    return ", ".join(shown + ["..."] * (len(index) > len(shown)))


def _lower(name: str) -> str:
    """A name in the middle of a sentence."""
    return f"t{name[1:]}" if name.startswith("The ") else name
