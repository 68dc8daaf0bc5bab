"""Pyomo models, and their optima by means that do not involve dpme."""

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.appsi.solvers import Highs

FIRST = ["x"]


def newsvendor(name, change=None):
    """Buy x at 1, and sell at 3 up to the demand, which is the number in the name."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.sold = pyo.Var(within=pyo.NonNegativeReals)
    m.stock = pyo.Constraint(expr=m.sold <= m.x)
    m.demand = pyo.Constraint(expr=m.sold <= float(name[1:]))
    m.cost = pyo.Objective(expr=m.x - 3 * m.sold)
    if change:
        change(m, name)
    return m


def irregular(name, seed, is_quadratic=False):
    """Scenarios differ in each kind of number, and in their entries, rows and variables."""
    shared, own = np.random.default_rng(seed), np.random.default_rng([seed, name])

    def number(low, high):
        usual, mine = shared.uniform(low, high), own.uniform(low, high)
        return mine if shared.random() < 0.4 else usual

    def entry():
        is_absent = [shared.random() < 0.3, own.random() < 0.2]
        return number(-2, 2) * (not any(is_absent))

    m = pyo.ConcreteModel()
    domain = pyo.Integers if shared.random() < 0.3 and not is_quadratic else pyo.Reals
    m.x = pyo.Var(range(3), within=domain, bounds=lambda m, i: (number(-2, 0), number(2, 4)))
    m.b = pyo.Block(["north"])
    y = m.b["north"].y = pyo.Var(range(2), "ab", bounds=lambda *_: (number(-3, 0), number(1, 5)))
    m.miss = pyo.Var(range(4), (1, -1), within=pyo.NonNegativeReals)
    m.unused = pyo.Var()
    if own.random() < 0.3:
        y[0, "a"].fix(0.5)
    if own.random() < 0.1:
        m.x[2].fix(1)
    both = [*m.x.values(), *y.values()]
    m.budget = pyo.Constraint(expr=sum(number(0.1, 1) * v for v in m.x.values()) <= number(2, 4))
    m.rows = pyo.Constraint(range(4))
    for i in range(4):
        body = sum(entry() * v for v in both) + m.miss[i, 1] - m.miss[i, -1] + number(-1, 1)
        lo, hi = number(-2, 0), number(0, 2)
        kinds = [body == lo, body <= hi, lo <= body, (lo, body, hi), pyo.Constraint.Skip]
        m.rows[i] = kinds[int(number(0, 5))]
    cost = sum(number(-3, 3) * v for v in both) + 9 * sum(m.miss.values()) + number(-5, 5)
    if own.random() < 0.5:
        m.extra = pyo.Var(bounds=(0, 2))
        m.limit = pyo.Constraint(expr=m.extra <= m.x[0] + 2)
        cost -= m.extra
    if is_quadratic:
        cost += number(1, 2) * m.x[0] ** 2 + (y[1, "a"] - number(0, 2) * m.x[1]) ** 2
    sense = pyo.maximize if shared.random() < 0.5 else pyo.minimize
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    return m


def joined(creator, names, prob, first=FIRST, **kwargs):
    """The extensive form, with rows that hold the scenarios' first stages equal."""
    whole, total = pyo.ConcreteModel(), 0
    whole.same, models = pyo.ConstraintList(), [creator(name, **kwargs) for name in names]
    for number, (model, share) in enumerate(zip(models, prob, strict=True)):
        whole.add_component(f"s{number}", model)
        model.cost.deactivate()
        total += share * model.cost.expr
        for name in first if number else ():
            for index, variable in model.find_component(name).items():
                whole.same.add(variable == models[0].find_component(name)[index])
    whole.cost = pyo.Objective(expr=total, sense=model.cost.sense)
    return whole


def on_highs(model):
    solver = Highs()
    solver.config.mip_gap = 1e-7
    return solver.solve(model).best_feasible_objective


def on_scip(model, folder):
    import pyscipopt

    model.write(str(folder / "whole.nl"))
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(folder / "whole.nl"))
    scip.setParam("limits/gap", 1e-6)
    scip.optimize()
    return scip.getObjVal()
