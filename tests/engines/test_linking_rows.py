"""First-stage rows with a term from every scenario, against the same program in cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from dpme.engines.batch import Batch, triplets
from dpme.engines.extensive_solvers import Limits, ways
from dpme.engines.two_stage import TwoStage
from dpme.model.cones import Cone

pytestmark = pytest.mark.usefixtures("own_run")

N, M, COUNT = 4, 3, 11
LIMITS = Limits(1e-8, 1, np.inf, lambda *_: None, lambda _: None)


def linked_program(seed, curved, conic):
    """Buy x, then sell y <= x within shared resources, under limits on two means of y."""
    rng = np.random.default_rng(seed)
    weight, price = rng.dirichlet(np.full(COUNT, 3.0)), rng.uniform(1, 2, (N, COUNT))
    cost, root = rng.uniform(0.1, 0.4, N), curved * rng.normal(0, 0.3, (N, N))
    W, room = rng.uniform(0, 1, (M, N)), rng.uniform(1, 3, (M, COUNT))
    L, A = rng.uniform(0.5, 1, (2, N, COUNT if seed % 2 else 1)), rng.uniform(0, 0.1, (2, N))
    own = np.vstack([np.eye(N), W, *[np.zeros(N), np.eye(N)] * conic])
    lo = np.append(np.full(N + M, -np.inf), [-1.5, *np.zeros(N)] * conic)
    hi = np.vstack([np.zeros((N, COUNT)), room, np.tile(lo[N + M :, None], COUNT)])
    positive, cones = (np.zeros(N), np.full(N, np.inf)), (Cone("soc", N + 1),) * conic
    H = root.T @ root
    one = Batch.single(cost, triplets(H), triplets(own), positive, (lo, hi[:, 0]), cones)
    second = Batch(one.pattern, COUNT, -price, one.a, one.h, one.lo, one.hi, one.row_lo, hi)
    limits = np.array([-np.inf, 1.2]), np.array([1.1, 1.2])
    first = Batch.single(cost, triplets(np.zeros((N, N))), triplets(A), positive, limits)
    coupling = np.arange(N), np.arange(N), -np.ones((N, 1)), weight
    links = *np.divmod(np.arange(2 * N), N), L.reshape(2 * N, -1)

    x, y = cp.Variable(N, nonneg=True), cp.Variable((N, COUNT), nonneg=True)
    means = [a @ x + cp.sum(cp.multiply(row * weight, y)) for a, row in zip(A, L, strict=True)]
    rows = [means[0] <= 1.1, means[1] == 1.2, y <= x[:, None], W @ y <= room]
    recourse = cp.sum(cp.square(root @ y) / 2 - cp.multiply(price, y), axis=0) @ weight
    rows += [cp.norm(y, axis=0) <= 1.5] * conic
    cp.Problem(cp.Minimize(cost @ x + recourse), rows).solve("CLARABEL", canon_backend="SCIPY")
    expected = x.value, y.value, [-row.dual_value for row in rows[:2]]
    return TwoStage(first, second, *coupling, 0.0, 0.0, 1.0, *links), expected


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("curved", "conic"), [(0, 0), (1, 0), (1, 1)])
def test_every_way_finds_the_optimum_and_the_limits_multipliers(seed, curved, conic):
    program, (x, y, duals) = linked_program(seed, curved, conic)
    own, library = ways(program)
    assert own.description.startswith("one interior-point run")
    for way in own, library:
        solution = way.solve(LIMITS)
        assert solution.x == pytest.approx(x, abs=1e-3)
        assert solution.second.v == pytest.approx(y, abs=1e-3)
        assert solution.first_dual == pytest.approx(duals, abs=1e-4)
