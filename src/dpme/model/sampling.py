"""Drawing from a problem's scenarios, and averaging them."""

from dataclasses import replace
from typing import cast

import numpy as np

from dpme.errors import ModelError
from dpme.model.canonical import Second
from dpme.model.fields import Array, Index, Matrix, Vector
from dpme.support.settings import require_count

Seed = int | np.random.Generator
SAMPLE, REPLICATIONS = 1, 2
"""Streams of random numbers. With one seed they are independent of each other, and of those of
`solve` and `evaluate`, so a solution is never tested on the draws that it was fitted to."""


def generator(seed: Seed, stream: int) -> np.random.Generator:
    if isinstance(seed, np.random.Generator):
        return seed
    require_count("seed", seed, least=0)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream,)))


def resample(prob: Array, count: int, rng: np.random.Generator) -> tuple[Index, Array]:
    """Independent draws of fixed scenarios, and their new probabilities, of the same total."""
    total = prob.sum()
    return rng.choice(len(prob), count, p=prob / total), np.full(count, total / count)


def mean(data: Vector, weights: Array) -> Array:
    """The weighted mean of the entries that vary, as (k, 1)."""
    used = np.flatnonzero(weights)
    values = data.values[:, used] if len(data.varying) else np.empty((0, len(used)))
    # Rounding must not take a mean past a bound that all of its terms respect.
    found = values @ (weights[used] / weights.sum())
    return np.asarray(np.clip(found, values.min(axis=1), values.max(axis=1)))[:, None]


def averaged(field: Vector | Matrix, weights: Array) -> Vector | Matrix:
    if isinstance(field, Matrix):
        return replace(field, entries=cast(Vector, averaged(field.entries, weights)))
    return Vector.shared(Vector(field.base, field.varying, mean(field, weights)).at(0))


def has_moving_odds(second: Second) -> bool:
    """Whether the user wrote probabilities that depend on x."""
    return second.odds is not None or second.weight_is_odds


def require_all_scenarios(share: float | None, call: str) -> None:
    if share not in (None, 1):
        raise ModelError(f"{call} needs the whole problem, not one rank's share.")
