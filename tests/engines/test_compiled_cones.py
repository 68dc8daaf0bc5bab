"""The cones' compiled algebra, against the definitions of their barriers."""

import numba
import numpy as np
import pytest

from dpme.engines.kernel import elementary
from dpme.engines.kernel.lanes import WIDTH, load, store
from dpme.engines.schur.cones import Cones
from dpme.model.cones import Cone

BARRIERS = {
    Cone("soc", 5): lambda z: -np.log(z[0] ** 2 - z[1:] @ z[1:]),
    Cone("exp", 3): lambda z: -np.log((z[1] - z[0] - z[0] * np.log(-z[2] / z[0])) * -z[0] * z[2]),
    Cone("pow", 3, 0.3): lambda z: (
        -np.log(((z[0] / 0.3) ** 0.6 * (z[1] / 0.7) ** 1.4 - z[2] ** 2) * z[0] ** 0.7 * z[1] ** 0.3)
    ),
}
ROOM = {
    "soc": lambda s: s[0] - np.linalg.norm(s[1:]),
    "exp": lambda s: min(s[1], s[2] - s[1] * np.exp(s[0] / s[1])),
    "pow": lambda s: s[0] ** 0.3 * s[1] ** 0.7 - abs(s[2]) if min(s[:2]) > 0 else -1,
}


def off_centre(cone, rng):
    """The cone at a random point, its scaling there, and the barrier's gradient as a function."""
    state = Cones((cone,), 1.0, 1.0)
    state._field("s")[:] += rng.normal(0, 0.15, (cone.size, 1))
    state._field("z")[:] += rng.normal(0, 0.15, (cone.size, 1))
    H, (rows, cols) = np.zeros((cone.size, cone.size)), state.shapes.pairs
    H[rows, cols] = H[cols, rows] = state.linearise()
    steps = 1e-30j * np.eye(cone.size)
    return state, H, lambda z: 1e30 * np.array([BARRIERS[cone](z + step).imag for step in steps])


@pytest.mark.parametrize("cone", BARRIERS, ids=lambda cone: cone.kind)
def test_the_scaling_and_the_corrector_match_their_definitions(cone):
    rng, step = np.random.default_rng(0), 1e-4
    state, H, gradient = off_centre(cone, rng)
    s, z, dz = state.s, state.z, rng.normal(0, 0.15, cone.size)
    assert np.linalg.eigvalsh(H).min() > 0 and H @ z == pytest.approx(s)

    def hessian(at):
        moves = step * np.eye(cone.size)
        return np.array([gradient(at + move) - gradient(at - move) for move in moves]) / (2 * step)

    third = (hessian(z + step * dz) - hessian(z - step * dz)) / (2 * step)
    second_order = -third @ np.linalg.solve(hessian(z), -s - H @ dz) / 2
    state.direction(dz, 1.0)
    assert state.correct(0.4, 0.7) == pytest.approx(
        0.4 * gradient(z) + 0.7 * second_order, abs=1e-5
    )


@pytest.mark.parametrize("cone", BARRIERS, ids=lambda cone: cone.kind)
def test_a_step_stays_inside_both_cones_and_is_nearly_the_longest(cone):
    def is_inside(length):
        with np.errstate(all="ignore"):
            barrier = BARRIERS[cone](state.z + length * dz)
        is_upright = (state.z + length * dz)[2 if cone.kind == "exp" else 0] > 0
        room = ROOM[cone.kind](state.s - length * (state.s + H @ dz))
        return is_upright and np.isfinite(barrier) and room > 0

    for seed in range(50):
        rng = np.random.default_rng(seed)
        (state, H, _), dz = off_centre(cone, rng), rng.normal(0, 3, cone.size)
        length = state.direction(dz, 1.0)
        assert is_inside(length) and (length == 1 or not is_inside(length / 0.85))


def test_logarithms_and_exponentials_are_as_exact_as_numpys():
    @numba.njit
    def both(x, logs, exps):
        for at in range(0, len(x), WIDTH):
            store(logs, at, elementary.log(load(x, at)))
            store(exps, at, elementary.exp(load(x, at)))

    spread = np.random.default_rng(0).uniform(-1, 1, 800)
    x = np.concatenate([np.exp(700 * spread), 1 + spread**9, 700 * spread, [0.0, np.nan] * 4])
    logs, exps, in_range = np.empty_like(x), np.empty_like(x), ~(x > 700)
    both(x, logs, exps)
    np.testing.assert_allclose(logs, np.log(np.where(x > 0, x, np.nan)), rtol=1e-15)
    np.testing.assert_allclose(exps[in_range], np.exp(x[in_range]), rtol=1e-15)
