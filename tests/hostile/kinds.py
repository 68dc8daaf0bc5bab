"""The kinds of hostile problem. Each is a module whose `draw(rng)` returns a `Case`."""

import zlib
from importlib import import_module

import numpy as np

KINDS = [
    "mixed",
    "interior",
    "limits",
    "in_pyomo",
    "integer_recourse",
    "curves",
]


def draw(kind, seed):
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode())])
    return import_module(f"hostile.{kind}").draw(rng)
