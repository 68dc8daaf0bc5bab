"""Nine convex models by name. They need cvxpy, which is loaded only when one is built."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dpme.errors import ModelError
from dpme.support.settings import require_count, require_positive

if TYPE_CHECKING:
    from dpme.frontends.cvxpy.problem import TwoStageProblem

SCENARIOS = {
    "network_capacity": 250,
    "dispatch": 500,
    "crops": 1500,
    "blending": 400,
    "staffing": 400,
    "index_tracking": 4000,
    "inventory": 300,
    "relief": 700,
    "rendezvous": 2500,
}
"""At these sizes the best library needs a few seconds on the extensive form."""


def convex(
    scenarios: int | None = None, seed: int = 1, *, model: str = "crops", scale: float = 1.0
) -> TwoStageProblem:
    """An ordinary convex model: linear, quadratic or conic, with or without complete recourse.

    Args:
        scenarios: How many to draw. By default the model's own number, from 250 to 4,000.
        seed: For all the data.
        model: `network_capacity`, `dispatch`, `crops`, `blending`, `staffing`, `index_tracking`,
            `inventory`, `relief` or `rendezvous`.
        scale: Multiplies the default number of scenarios.
    """
    if not isinstance(model, str) or model not in SCENARIOS:
        raise ModelError(f"model is {model!r}, but must be one of {', '.join(SCENARIOS)}.")
    require_positive("scale", scale)
    scenarios = max(1, round(scale * SCENARIOS[model])) if scenarios is None else scenarios
    require_count("scenarios", scenarios)
    require_count("seed", seed, least=0)
    from dpme.families import convex_models
    from dpme.frontends.cvxpy.problem import TwoStageProblem

    return TwoStageProblem(**getattr(convex_models, model)(scenarios, np.random.default_rng(seed)))
