"""Ordinary convex models, as users write them in cvxpy. Each draws S scenarios."""

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from dpme.model.fields import Array

Arguments = dict[str, Any]
"""Those of `TwoStageProblem`."""


def _arguments(first: cp.Problem, second: cp.Problem, scenarios: dict[Any, Any]) -> Arguments:
    return {"first_stage": first, "second_stage": second, "scenarios": scenarios}


def _ring_with_chords(rng: Generator, nodes: int, chords: int) -> Array:
    """A connected graph's incidence matrix: +1 where an edge leaves, and -1 where it enters."""
    tails = np.append(np.arange(nodes), rng.choice(nodes, chords, replace=False))
    steps = np.append(np.ones(nodes, int), rng.integers(2, nodes - 1, chords))
    return np.eye(nodes)[:, tails] - np.eye(nodes)[:, (tails + steps) % nodes]


def network_capacity(S: int, rng: Generator, nodes: int = 10, commodities: int = 5) -> Arguments:
    """Lease link capacity, then route several commodities or drop their traffic."""
    edges = _ring_with_chords(rng, nodes, 8)
    links = edges.shape[1]
    ends = np.array([rng.choice(nodes, 2, replace=False) for _ in range(commodities)])
    pairs = np.eye(nodes)[:, ends[:, 0]] - np.eye(nodes)[:, ends[:, 1]]
    length = rng.uniform(1, 5, links)

    leased = cp.Variable(links, nonneg=True)
    forward, back = (cp.Variable((links, commodities), nonneg=True) for _ in range(2))
    dropped, traffic = cp.Variable(commodities, nonneg=True), cp.Parameter(commodities)
    load = cp.sum(forward + back, axis=1)
    routing = [edges @ (forward - back) == pairs @ cp.diag(traffic - dropped), load <= leased]
    return _arguments(
        cp.Problem(cp.Minimize(length @ leased)),
        cp.Problem(cp.Minimize(0.1 * length @ load + 40 * cp.sum(dropped)), routing),
        {traffic: rng.gamma(3, rng.uniform(5, 30, commodities), (S, commodities))},
    )


def dispatch(S: int, rng: Generator, buses: int = 24, units: int = 12, farms: int = 4) -> Arguments:
    """Schedule energy and reserves, then redispatch a DC network around wind and load (MW, $/h)."""
    lines = _ring_with_chords(rng, buses, 12)
    susceptance, rating = rng.uniform([[300], [150]], [[1500], [400]], (2, lines.shape[1]))
    unit_at, farm_at = (np.eye(buses)[:, rng.choice(buses, n, False)] for n in (units, farms))
    size, linear = rng.uniform(150, 450, units), rng.uniform(12, 45, units)
    quadratic = rng.uniform(0.005, 0.04, units)

    planned, up, down = (cp.Variable(units, nonneg=True) for _ in range(3))
    schedule = [planned + up <= size, down <= planned, up <= 0.3 * size, down <= 0.3 * size]
    output, angle = cp.Variable(units), cp.Variable(buses)
    shed, used = cp.Variable(buses, nonneg=True), cp.Variable(farms, nonneg=True)
    load, wind = cp.Parameter(buses), cp.Parameter(farms)
    flow = cp.multiply(susceptance, lines.T @ angle)
    grid = [unit_at @ output + farm_at @ used + shed - load == lines @ flow, angle[0] == 0]
    grid += [flow <= rating, flow >= -rating, used <= wind, shed <= load]
    grid += [output <= planned + up, output >= planned - down]
    fuel = linear @ output + quadratic @ cp.square(output)
    loads = rng.uniform(60, 140, buses) * rng.normal(1, 0.06, (S, 1))
    return _arguments(
        cp.Problem(cp.Minimize(0.25 * linear @ up + 0.1 * linear @ down), schedule),
        cp.Problem(cp.Minimize(fuel + 3000 * cp.sum(shed)), grid),
        {load: loads * rng.normal(1, 0.03, (S, buses)), wind: 200 * rng.beta(2, 3, (S, farms))},
    )


def crops(S: int, rng: Generator, fields: int = 6, kinds: int = 10) -> Arguments:
    """Plant fields, then feed the herd, and sell within and beyond quotas at random prices."""
    hectares, soil = rng.uniform(40, 120, fields), rng.uniform(0.7, 1.3, (fields, kinds))
    tonnes, energy = rng.uniform(2, 9, kinds), rng.uniform(0.6, 1.4, kinds)
    price = rng.uniform(900, 1500, kinds) / tonnes

    planted = cp.Variable((fields, kinds), nonneg=True)
    grown = cp.Variable(kinds)
    land = [cp.sum(planted, axis=1) <= hectares, planted <= 0.4 * hectares[:, None]]
    land += [grown == cp.sum(cp.multiply(soil, planted), axis=0)]
    sold, dumped, bought, fed = (cp.Variable(kinds, nonneg=True) for _ in range(4))
    harvest, market = cp.Parameter(kinds), cp.Parameter(kinds)
    use = [sold + dumped + fed <= cp.multiply(harvest, grown) + bought, sold <= 45 * tonnes]
    use += [energy @ fed >= 600, fed <= 0.3 * cp.sum(fed)]
    weather = rng.lognormal(0, 0.2, (S, 1)) * rng.lognormal(0, 0.15, (S, kinds))
    return _arguments(
        cp.Problem(cp.Maximize(-cp.sum(planted @ rng.uniform(350, 600, kinds))), land),
        cp.Problem(cp.Maximize(market @ (sold + 0.4 * dumped - 1.3 * bought)), use),
        {
            harvest: tonnes * weather,
            market: price * rng.lognormal(0, 0.1, (S, kinds)) / weather**0.4,
        },
    )


def blending(
    S: int, rng: Generator, ores: int = 10, products: int = 4, elements: int = 4
) -> Arguments:
    """Contract ores whose assays are random, then blend them to specification."""
    assay = rng.uniform(0.2, 3, (elements, ores))
    limit = rng.uniform(1.3, 1.9, (elements, products))
    cost = 130 - 25 * assay.mean(axis=0) + rng.uniform(-5, 5, ores)

    contract = cp.Variable(ores, bounds=[0, 900])
    blend, spot = cp.Variable((ores, products), nonneg=True), cp.Variable(ores, nonneg=True)
    impurity, orders = cp.Parameter((elements, ores)), cp.Parameter(products)
    made = cp.sum(blend, axis=0)
    recipe = [cp.sum(blend, axis=1) <= contract + spot, made <= orders]
    recipe += [impurity @ blend[:, k] <= limit[:, k] * made[k] for k in range(products)]
    revenue = rng.uniform(140, 190, products) @ made
    return _arguments(
        cp.Problem(cp.Maximize(-cost @ contract)),
        cp.Problem(cp.Maximize(revenue - 1.4 * cost @ spot), recipe),
        {
            impurity: assay * rng.lognormal(0, 0.12, (S, elements, ores)),
            orders: rng.uniform(400, 1200, (S, products)),
        },
    )


def staffing(S: int, rng: Generator, hours: int = 24, wards: int = 3) -> Arguments:
    """Roster eight-hour shifts for each ward and a float pool, then cover the day's work."""
    starts = np.arange(0, hours, 2)
    on_duty = 1.0 * ((np.arange(hours)[:, None] - starts) % hours < 8)
    wage = on_duty.T @ np.where((np.arange(hours) + 2) % hours < 8, 42, 32)
    peak = 1 + 0.5 * np.sin(2 * np.pi * (np.arange(hours)[:, None] / hours - rng.random(wards) / 3))

    rostered = cp.Variable((len(starts), wards), nonneg=True)
    floating = cp.Variable(len(starts), nonneg=True)
    sent, agency = (cp.Variable((hours, wards), nonneg=True) for _ in range(2))
    work = cp.Parameter((hours, wards))
    cover = [on_duty @ rostered + 0.9 * sent + agency >= work]
    cover += [cp.sum(sent, axis=1) <= on_duty @ floating]
    census = rng.uniform(8, 20, wards) * rng.lognormal(0, 0.2, (S, 1, wards))
    return _arguments(
        cp.Problem(cp.Minimize(cp.sum(wage @ rostered) + 1.1 * wage @ floating)),
        cp.Problem(cp.Minimize(95 * cp.sum(agency)), cover),
        {work: rng.poisson(peak * census)},
    )


def index_tracking(S: int, rng: Generator, stocks: int = 60) -> Arguments:
    """Hold some of an index's stocks, with a Huber loss on the tracking error, in percent."""
    factors = rng.standard_t(4, (S, 3)) @ rng.normal(0.5, 0.4, (3, 3 * stocks))
    returns = factors + rng.standard_t(4, (S, 3 * stocks)) * rng.uniform(0.5, 2, 3 * stocks)

    held, day, index = cp.Variable(stocks, nonneg=True), cp.Parameter(stocks), cp.Parameter()
    threshold: Any = 0.3  # cvxpy's annotation admits only integers.
    turnover = cp.norm1(held - rng.dirichlet(np.ones(stocks)))
    return _arguments(
        cp.Problem(cp.Minimize(0.01 * turnover), [cp.sum(held) == 1, held <= 0.08]),
        cp.Problem(cp.Minimize(cp.huber(day @ held - index, threshold))),
        {day: returns[:, :stocks], index: returns @ rng.dirichlet(np.ones(3 * stocks))},
    )


def inventory(S: int, rng: Generator, items: int = 4, weeks: int = 12) -> Arguments:
    """Fix a production plan, then carry stock, run overtime or backlog orders week by week."""
    hours, value = rng.uniform(0.5, 2, items), rng.uniform(20, 80, items)
    season = 1 + 0.4 * np.sin(2 * np.pi * np.arange(weeks) / weeks)
    mean = rng.uniform(50, 200, (items, 1)) * season
    capacity = 1.05 * (hours @ mean).mean()

    plan = cp.Variable((items, weeks), nonneg=True)
    extra, stock, backlog = (cp.Variable((items, weeks), nonneg=True) for _ in range(3))
    demand, cost, balance = cp.Parameter((items, weeks)), 0, []
    for t in range(weeks):
        before = stock[:, t - 1] - backlog[:, t - 1] if t else 0
        arrivals = plan[:, t] + extra[:, t]
        balance += [stock[:, t] - backlog[:, t] == before + arrivals - demand[:, t]]
        balance += [hours @ extra[:, t] <= 0.15 * capacity]
        cost += value @ (1.4 * extra[:, t] + 0.02 * stock[:, t] + 0.25 * backlog[:, t])
    trend = np.exp(np.cumsum(rng.normal(0, 0.07, (S, items, weeks)), axis=2))
    return _arguments(
        cp.Problem(cp.Minimize(cp.sum(value @ plan)), [hours @ plan <= capacity]),
        cp.Problem(cp.Minimize(cost + 2 * value @ backlog[:, -1]), balance),
        {demand: rng.poisson(mean * trend)},
    )


def relief(S: int, rng: Generator, depots: int = 10, towns: int = 16) -> Arguments:
    """Preposition supplies that a storm may spoil. Each town must get 60% of its need."""
    depot_at, town_at, eye = (rng.uniform(0, 500, (n, 2)) for n in (depots, towns, S))

    def distances(a: Array, b: Array) -> Array:
        return np.linalg.norm(a[:, None] - b, axis=2)

    km = distances(depot_at, town_at)
    origin, destination = np.nonzero(km <= np.sort(km, axis=0)[4])
    stored = cp.Variable(depots, nonneg=True)
    shipped, unmet = cp.Variable(len(origin), nonneg=True), cp.Variable(towns, nonneg=True)
    intact, need = cp.Parameter(depots), cp.Parameter(towns)
    delivery = [np.eye(depots)[:, origin] @ shipped <= cp.multiply(intact, stored)]
    delivery += [np.eye(towns)[:, destination] @ shipped + unmet == need, unmet <= 0.4 * need]
    strength = rng.uniform(0.3, 1, (S, 1))
    return _arguments(
        cp.Problem(cp.Minimize(rng.uniform(40, 70, depots) @ stored)),
        cp.Problem(
            cp.Minimize(0.3 * km[origin, destination] @ shipped + 900 * cp.sum(unmet)), delivery
        ),
        {
            intact: 1 - 0.9 * strength * np.exp(-distances(eye, depot_at) / 80),
            need: rng.uniform(2e3, 2e4, towns) * strength * np.exp(-distances(eye, town_at) / 120),
        },
    )


def rendezvous(S: int, rng: Generator, bases: int = 4, calls: int = 5) -> Arguments:
    """Site drone bases in the plane. A van then drives from each to launch at its calls."""
    centres = rng.uniform(0, 40, (bases, 1, 2))
    site, launch = cp.Variable((bases, 2)), cp.Variable((bases, 2))
    where = [cp.Parameter((calls, 2)) for _ in range(bases)]
    flights = sum(
        cp.sum(cp.norm(where[b] - cp.vstack([launch[b]] * calls), axis=1)) for b in range(bases)
    )
    driven = cp.norm(launch - site, axis=1)
    scatter = rng.normal(0, 4, (S, bases, 1, 2)) + rng.normal(0, 2, (S, bases, calls, 2))
    return _arguments(
        cp.Problem(cp.Minimize(0.5 * cp.sum(cp.norm(site[1:] - site[:-1], axis=1)))),
        cp.Problem(cp.Minimize(flights + 1.5 * cp.sum(driven)), [cp.sum(driven) <= 12]),
        {where[b]: centres[b] + scatter[:, b] for b in range(bases)},
    )
