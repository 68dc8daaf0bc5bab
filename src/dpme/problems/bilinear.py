"""A two-stage problem in array form, which is what every engine and baseline works on."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from dpme.errors import ModelError
from dpme.problems import parsing, validation
from dpme.problems.fields import Array
from dpme.problems.settings import require_positive
from dpme.problems.stages import FirstStage, Scenarios

Sampler = Callable[[np.random.Generator, int], Scenarios]


@dataclass(frozen=True)
class Names:
    """What messages call the variables and rows. Any that are left out go by number."""

    x: tuple[str, ...] = ()
    y: tuple[str, ...] = ()
    first_rows: tuple[str, ...] = ()
    second_rows: tuple[str, ...] = ()

    def of(self, kind: Literal["x", "y", "first_rows", "second_rows"], index: int) -> str:
        names = getattr(self, kind)
        if kind in ("x", "y"):
            return str(names[index]) if index < len(names) else f"{kind}[{index}]"
        return f"row {names[index] if index < len(names) else index}"


class Problem(Protocol):
    """A problem in any form, which all come down to the array form."""

    @property
    def _lowered(self) -> BilinearProblem: ...

    @property
    def _path(self) -> str:
        """For the log: what the model was found to be."""

    def _publish(self, x: Array) -> None:
        """Hand the solution to the user's own variables."""

    def _decisions(self, x: Array, y: Array, dual: Array) -> Array:
        """The user's second-stage decisions, from the array form's solutions."""


class BilinearProblem:
    """Minimise offset + c'x + x'Px/2 + sum_s prob_s psi_s(x) over the first stage's set.

    `scenarios` is a `Scenarios`, or a sampler `(rng, n) -> Scenarios`. `start` is the point that
    `solve` starts from unless it is given one. With `sign=-1` the arrays hold the negative of an
    objective to maximise, and every reported value is negated back.

    `share` is for MPI: `scenarios` are then this rank's alone, and carry that much of the whole
    problem's probability.
    """

    _path = ""

    def __init__(
        self,
        first: FirstStage,
        scenarios: Scenarios | Sampler,
        *,
        start: Any = None,
        offset: float = 0.0,
        sign: int = 1,
        share: float | None = None,
    ) -> None:
        if not isinstance(first, FirstStage):
            raise ModelError(f"first must be a dpme.FirstStage, not {type(first).__name__}.")
        if not isinstance(scenarios, Scenarios) and not callable(scenarios):
            raise ModelError(
                "scenarios must be a dpme.Scenarios or a sampler (rng, n) -> Scenarios, "
                f"not {type(scenarios).__name__}."
            )
        if sign not in (1, -1):
            raise ModelError(f"sign is {sign!r}, but must be 1 or -1.")
        constant = parsing.numbers("offset", offset)
        if constant.ndim or not np.isfinite(constant):
            raise ModelError(f"offset is {offset!r}, but must be one finite number.")
        if share is not None:
            require_positive("share", share)
            if not isinstance(scenarios, Scenarios):
                raise ModelError("share is for fixed scenarios. Ranks divide a sampler's draws.")
        self.first, self.share = first, share
        self.scenarios = (
            scenarios._fitted(len(first.c)) if isinstance(scenarios, Scenarios) else scenarios
        )
        self.start = None if start is None else self._point("start", start)
        self.offset = float(constant)
        self.sign = int(sign)
        self._names = Names()

    @property
    def scenario_count(self) -> int | None:
        """S, or None for a sampler."""
        return len(self.scenarios) if isinstance(self.scenarios, Scenarios) else None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem as a NumPy archive that `dpme.load` reads."""
        from dpme.problems.archive import save

        save(self, path)

    def __repr__(self) -> str:
        return f"BilinearProblem({self.first!r}, {self.scenarios!r})"

    @property
    def _lowered(self) -> BilinearProblem:
        return self

    def _publish(self, x: Array) -> None:
        pass

    def _decisions(self, x: Array, y: Array, dual: Array) -> Array:
        return y

    def _point(self, name: str, value: Any) -> Array:
        """Read a first-stage point from the user."""
        size = len(self.first.c) - self.first._auxiliary
        point = np.atleast_1d(parsing.numbers(name, value))
        if point.shape != (size,):
            raise ModelError(f"{name} has shape {point.shape}, but x has {size} entries.")
        field = parsing.vector(name, point, size)
        validation.require_finite(name, field)
        return field.base

    def _draw(self, rng: np.random.Generator, count: int) -> Scenarios:
        """Call the sampler, and check what it gives."""
        assert not isinstance(self.scenarios, Scenarios)
        sample = self.scenarios(rng, count)
        if not isinstance(sample, Scenarios):
            raise ModelError(f"The sampler returned {type(sample).__name__}, not dpme.Scenarios.")
        if len(sample) != count:
            raise ModelError(
                f"The sampler was asked for {count} scenarios and returned {len(sample)}. "
                "Give each random array a leading axis of length n."
            )
        return sample._fitted(len(self.first.c))
