"""Checks on the values of a problem's arrays."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

from dpme.errors import ModelError
from dpme.model.connected import components
from dpme.model.fields import Array, Index, Matrix, Vector

_CHUNK_ENTRIES = 2**22


class NotFiniteError(ModelError):
    """NaN, or an infinity where none can be. The scenario is None if all of them have it."""

    scenario: int | None = None


def require_finite(name: str, field: Vector | Matrix) -> None:
    _refuse(name, field, lambda values: ~np.isfinite(values), "Every entry must be finite.")


def require_bounds(names: tuple[str, str], lo: Vector, hi: Vector) -> None:
    _refuse(names[0], lo, lambda values: ~(values < np.inf), "Use a number, or -inf for none.")
    _refuse(names[1], hi, lambda values: ~(values > -np.inf), "Use a number, or inf for none.")
    varies = len(lo.varying) + len(hi.varying) > 0
    for span in _spans(max(lo.count, hi.count) if varies else 1, lo.size):
        lower, upper = np.broadcast_arrays(lo.columns(span), hi.columns(span))
        if (crossed := lower > upper).any():
            entry, s = np.argwhere(crossed)[0]
            where = f" in scenario {span.start + s}" if varies else ""
            raise ModelError(
                f"The bounds cross{where}: {names[0]}[{entry}] = {lower[entry, s]:g} is above "
                f"{names[1]}[{entry}] = {upper[entry, s]:g}. Correct one of them"
                + (" (lower bounds on variables default to 0)." if lower[entry, s] == 0 else ".")
            )


def require_semidefinite(name: str, field: Matrix) -> None:
    for scenario, rows in indefinite_blocks(field):
        where = "" if scenario is None else f" in scenario {scenario}"
        raise ModelError(
            f"{name} is not positive semidefinite{where}, in its rows "
            f"{rows[:8].tolist()}. Each stage must be convex in its own variables."
        )


def indefinite_blocks(field: Matrix) -> Iterator[tuple[int | None, Index]]:
    """The diagonal blocks of a symmetric matrix that are not positive semidefinite.

    Gives a scenario in which the block fails, or None if the matrix is shared, and its rows.
    Each is scaled to a unit diagonal, so units do not matter.
    """
    varies = len(field.entries.varying) > 0
    for block in _diagonal_blocks(field):
        used, rows = np.unique(field.rows[block], return_inverse=True)
        cols = np.searchsorted(used, field.cols[block])
        for span in _spans(field.count if varies else 1, max(field.nnz, len(used) ** 2)):
            values = field.entries.columns(span)[block].T
            dense = np.zeros((len(values), len(used), len(used)))
            dense[:, rows, cols] = values
            if (bad := _indefinite(dense)).any():
                yield span.start + int(bad.argmax()) if varies else None, used
                break


def require_probabilities(prob: Array) -> None:
    if (bad := ~((prob >= 0) & np.isfinite(prob))).any():
        raise ModelError(
            f"prob is {prob[bad][0]:g} in scenario {bad.argmax()}. "
            "Probabilities must be finite and not negative."
        )
    total = prob.sum()
    if abs(total - 1) > 0.05:
        raise ModelError(f"prob sums to {total:.9g}, not 1. Divide it by its sum.")
    if abs(total - 1) > 1e-6:
        # Past this function, `Scenarios` and its decorator, to the user's line.
        warnings.warn(f"prob sums to {total:.9g}, not 1; it is used as given.", stacklevel=4)


def _spans(count: int, size: int) -> Iterator[slice]:
    step = max(1, _CHUNK_ENTRIES // max(size, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def _refuse(
    name: str, field: Vector | Matrix, is_bad: Callable[[Array], np.ndarray], fix: str
) -> None:
    scenario: np.intp | None
    entries = field.entries if isinstance(field, Matrix) else field
    if (bad := is_bad(entries.values)).any():
        row, scenario = np.unravel_index(bad.argmax(), bad.shape)
        entry, value = entries.varying[row], entries.values[row, scenario]
        where = f" in scenario {scenario}" if entries.count > 1 else ""
    elif (bad := is_bad(entries.base)).any():
        entry, scenario = bad.argmax(), None
        value, where = entries.base[entry], ""
    else:
        return
    place = f"{field.rows[entry]}, {field.cols[entry]}" if isinstance(field, Matrix) else entry
    error = NotFiniteError(
        f"{name}[{place}] is {'NaN' if np.isnan(value) else value}{where}. {fix}"
    )
    error.scenario = None if scenario is None else int(scenario)
    raise error


def _diagonal_blocks(field: Matrix) -> Iterator[Index]:
    """The entries of each independent block that could be indefinite."""
    if not field.nnz:
        return
    label = components(field.rows, field.cols, field.height)[field.rows]
    suspect = (field.rows != field.cols) | (field.entries.extremes()[0] < 0)
    for block in np.unique(label[suspect]):
        yield np.flatnonzero(label == block)


def _indefinite(dense: Array) -> np.ndarray:
    diagonal = np.abs(np.einsum("sii->si", dense))
    # A diagonal entry that is zero, or lost in rounding, cannot set a scale.
    floor = 1e-30 * np.abs(dense).max(axis=(1, 2))[:, None] + 1e-300
    root = np.sqrt(np.maximum(diagonal, floor))
    return np.linalg.eigvalsh(dense / root[:, :, None] / root[:, None, :])[:, 0] < -1e-9
