"""Find variables and rows by the names that a user knows them by."""

import difflib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np

from dpme.errors import ModelError
from dpme.frontends.arrays.arguments import ROWS, X, Y
from dpme.frontends.labelled.labels import Labels, are_positions
from dpme.model.canonical import Names

_MOST_LISTED = 8


def with_labels(names: Names, first: Mapping[str, Labels], second: Mapping[str, Labels]) -> Names:
    """Where arrays have no names, the labels of the user's tables serve."""

    def own(given: tuple[str, ...], labels: Labels) -> tuple[str, ...]:
        if given or labels is None or are_positions(labels):
            return given
        return tuple(map(str, labels))

    return replace(
        names,
        x=own(names.x, first.get(X)),
        y=own(names.y, second.get(Y)),
        second_rows=own(names.second_rows, second.get(ROWS)),
    )


def every(names: Sequence[str], symbol: str, size: int) -> Sequence[str]:
    """The names of all entries. Where there are none, `symbol[k]` serves, or just the number."""
    return names[:size] or [f"{symbol}[{k}]" if symbol else str(k) for k in range(size)]


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number after each that repeats an earlier one."""
    found = list(names)
    taken, counts = set(found), Counter[str]()
    for place, name in enumerate(found):
        counts[name] += 1
        if counts[name] > 1:
            while f"{name}#{counts[name]}" in taken:
                counts[name] += 1
            found[place] = f"{name}#{counts[name]}"
    return found


def positions(keys: Iterable[object], names: Sequence[str], what: str) -> list[int]:
    """The place of each name. A whole number that is no name is a place itself."""
    counts, places = Counter(names), {name: place for place, name in enumerate(names)}

    def find(key: object) -> int:
        if counts[str(key)] > 1:
            raise ModelError(f"More than one {what} is called {key!r}. Give each its own name.")
        if counts[str(key)]:
            return places[str(key)]
        if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
            return int(key) % len(names)
        close = difflib.get_close_matches(str(key), names, 1)
        hint = f"Did you mean {close[0]}?" if close else f"There are: {listed(names)}."
        raise ModelError(f"There is no {what} {key!r}. {hint}")

    return [find(key) for key in keys]


def listed(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "none") + more


def require_each_once(argument: str, places: Sequence[int], names: Sequence[str]) -> None:
    """For a point that is given by variable."""
    counts = np.bincount(np.array(places, dtype=np.intp), minlength=len(names))
    for is_bad, fault in (counts == 0, "no value"), (counts > 1, "two values"):
        if is_bad.any():
            some = listed([names[k] for k in np.flatnonzero(is_bad).tolist()])
            raise ModelError(
                f"{argument} has {fault} for {some}. Give one for each first-stage variable."
            )
