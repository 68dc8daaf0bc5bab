import pytest


@pytest.fixture
def bundled_gurobi_licence():
    """Skip where a full licence lifts the size limit."""
    gurobipy = pytest.importorskip("gurobipy")
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
        model.addMVar(2001)
        try:
            model.optimize()
        except gurobipy.GurobiError:
            return
    pytest.skip("Gurobi has a full licence here")
