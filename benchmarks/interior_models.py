"""Nonconvex models whose optimum lies inside the box, from five fields."""

import cvxpy as cp
import numpy as np

import dpme


def tariffs(scenarios, hours=24):
    """Hourly prices move load between hours. What is not bought ahead is bought on the day."""
    rng, t = np.random.default_rng(1), np.arange(hours)
    base = 100 + 40 * np.sin(2 * np.pi * (t - 9) / hours)
    shift = 0.9 * np.eye(hours) - 0.15 * (np.eye(hours, k=1) + np.eye(hours, k=-1))
    price, ahead = cp.Variable(hours, bounds=[20, 150]), cp.Variable(hours, bounds=[0, 200])
    load, spot = cp.Variable(hours, nonneg=True), cp.Variable(hours, nonneg=True)
    stored = cp.Variable(hours, bounds=[0, 40])
    level = cp.Parameter(hours)
    supply = ahead + spot + 0.9 * stored[t - 1] - stored
    return dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(-(0.3 * base) @ ahead)),
        cp.Problem(
            cp.Maximize(price @ load - 70 * cp.sum(spot)),
            [load == level - shift @ price, load <= supply],
        ),
        {level: 40 + base * rng.uniform(0.85, 1.15, (scenarios, hours))},
        first_variables=[price],
    )


def tolls(scenarios, links=10, routes=20):
    """Each route's demand falls with the tolls on it, and links have a random capacity."""
    rng = np.random.default_rng(2)
    uses = np.zeros((routes, links))
    for route in range(routes):
        uses[route, (route + np.arange(1 + route // links)) % links] = 1
    toll, flow = cp.Variable(links, bounds=[0, 10]), cp.Variable(routes, nonneg=True)
    demand, capacity = cp.Parameter(routes), cp.Parameter(links)
    slope = rng.uniform(3, 6, routes)
    most = 10 * slope * uses.sum(axis=1)
    return dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(0)),
        cp.Problem(
            cp.Maximize((uses @ toll) @ flow),
            [flow <= demand - cp.multiply(slope, uses @ toll), uses.T @ flow <= capacity],
        ),
        {
            demand: most * rng.uniform(1, 1.4, (scenarios, routes)),
            capacity: rng.uniform(100, 160, (scenarios, links)),
        },
        first_variables=[toll],
    )


def advertising(scenarios, products=10, by_spend=False):
    """Prices, stock, and advertising whose reach grows as the square root of what is spent.

    Deciding the reach keeps the scenarios linear. Deciding the spend gives each of them cones.
    """
    rng = np.random.default_rng(3)
    cost, slope = rng.uniform(5, 15, products), rng.uniform(5, 9, products)
    price, stock = (
        cp.Variable(products, bounds=[cost, 4 * cost]),
        cp.Variable(products, nonneg=True),
    )
    effort = cp.Variable(products, bounds=[0, 3600 if by_spend else 60])
    sold = cp.Variable(products, nonneg=True)
    market = cp.Parameter(products)
    reach, spend = (cp.sqrt(effort), effort) if by_spend else (effort, cp.square(effort))
    demand = market - cp.multiply(slope, price) + 1.5 * reach
    return dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(-cost @ stock - cp.sum(spend)), [cp.sum(stock) <= 120 * products]),
        cp.Problem(cp.Maximize(price @ sold), [sold <= stock, sold <= demand]),
        {market: 4 * cost * slope + rng.uniform(0, 100, (scenarios, products))},
        first_variables=[price],
    )


def learning(scenarios, technologies=6, seasons=4):
    """Early deployment lowers each technology's later unit cost, at a rising cost of its own."""
    rng = np.random.default_rng(4)
    unit, rate = rng.uniform(40, 60, technologies), rng.uniform(0.2, 0.4, technologies)
    early = cp.Variable(technologies, bounds=[0, 1])
    made, short = (
        cp.Variable((technologies, seasons), nonneg=True),
        cp.Variable(seasons, nonneg=True),
    )
    need, available = cp.Parameter(seasons), cp.Parameter((technologies, seasons))
    cost = cp.multiply(unit, 1 - cp.multiply(rate, early)) @ cp.sum(made, axis=1)
    return dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(rng.uniform(900, 1500, technologies) @ cp.square(early))),
        cp.Problem(
            cp.Minimize(cost + 150 * cp.sum(short)),
            [cp.sum(made, axis=0) + short >= need, made <= available],
        ),
        {
            need: rng.uniform(80, 140, (scenarios, seasons)),
            available: rng.uniform(10, 50, (scenarios, technologies, seasons)),
        },
    )


def promotion(scenarios, products=3):
    """A campaign shifts the odds from weak markets to strong ones, and prices are set too."""
    rng = np.random.default_rng(5)
    cost, is_strong = rng.uniform(2, 4, products), np.arange(scenarios) % 2
    price, stock = cp.Variable(products, bounds=[4, 14]), cp.Variable(products, bounds=[0, 200])
    effort, sold = cp.Variable(bounds=[0, 1]), cp.Variable(products, nonneg=True)
    market = cp.Parameter(products)
    odds = 0.8 - 0.6 * is_strong + 0.6 * (2 * is_strong - 1) * effort
    return dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(-cost @ stock - 500 * effort**2)),
        cp.Problem(cp.Maximize(price @ sold), [sold <= stock, sold <= market - 7 * price]),
        {market: rng.uniform(100, 130, (scenarios, products)) + 50 * is_strong[:, None]},
        prob=odds * 2 / scenarios,
        first_variables=[price],
    )


MODELS = {model.__name__: model for model in (tariffs, tolls, advertising, learning, promotion)}
