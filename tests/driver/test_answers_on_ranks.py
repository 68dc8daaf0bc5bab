"""`evaluate` over MPI. Run as a script, this file is what each of two ranks does."""

import subprocess
import sys

import numpy as np
import pytest

import dpme

DEMANDS = np.array([10.0, 20, 50, 70, 90])
RISK = dpme.CVaR(0.6, 0.5)


def newsvendor(demands, least=0, **options):
    def sales(demand):
        return dpme.Scenarios([-4], [[1]], [[-1]], h_hi=0, y_lo=least, y_hi=demand[:, None])

    source = (lambda rng, n: sales(demands(rng, n))) if callable(demands) else sales(demands)
    return dpme.BilinearProblem(dpme.FirstStage([1]), source, **options)


def on_each_rank(comm):
    for problem in (
        newsvendor(DEMANDS, risk=RISK),
        newsvendor(DEMANDS[:1]),
        newsvendor(lambda rng, n: rng.uniform(0, 100, n)),
    ):
        alone, shared = (dpme.evaluate(problem, [60], 7, comm=each) for each in (None, comm))
        assert shared.objective == pytest.approx(alone.objective)
        assert shared.outcomes == pytest.approx(alone.outcomes)
        if comm.rank == 1:  # Alone, which must not leave it waiting for the other.
            assert shared.dual(0) == pytest.approx(alone.dual(0), abs=1e-6)

    mine = np.split(DEMANDS, [2])[comm.rank]
    at = dpme.evaluate(newsvendor(mine, share=len(mine) / 5, risk=RISK), [60], comm=comm)
    assert at.objective == pytest.approx(60 - 4 * (40 + 15) / 2)
    assert at.value(0) == pytest.approx(np.minimum(mine, 60))
    assert at.prob == pytest.approx([0.2] * len(mine))

    with pytest.raises(dpme.InfeasibleError, match="scenario 4"):
        dpme.evaluate(newsvendor(DEMANDS, least=DEMANDS[:, None]), [80], comm=comm)
    with pytest.raises(dpme.ModelError, match="different x"):
        dpme.evaluate(newsvendor(DEMANDS), [comm.rank], comm=comm)
    assert dpme.assess(newsvendor(DEMANDS), comm=comm).evpi == pytest.approx(144 - 106, abs=1e-3)
    print("finished")


@pytest.mark.slow
def test_two_ranks_agree_with_one():
    from launcher import mpiexec

    command = [*mpiexec(), "-n", "2", sys.executable, "-m", "mpi4py", __file__]
    run = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert run.stdout.count("finished") == 2, run.stderr


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD

    on_each_rank(COMM_WORLD)
