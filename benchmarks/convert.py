"""Convert public problems to what the benchmarks read: python benchmarks/convert.py FOLDER.

It reads the files in FOLDER/downloads, as their authors publish them, and joins each to its
optimum from published.csv. docs/performance.md says where to get them.
"""

import argparse
import csv
import json
from collections import defaultdict
from pathlib import Path

import highspy
import numpy as np
import scipy.sparse as sp

_INFINITY = 1e20


def quadratic(path, published):
    """A quadratic program in CPLEX's LP format: minimise offset + c'x + x'Hx/2."""
    highs = highspy.Highs()
    highs.silent()
    if highs.readModel(str(path)) == highspy.HighsStatus.kError:
        raise ValueError("HiGHS cannot read it")
    model = highs.getModel()
    lp, n = model.lp_, model.lp_.num_col_
    if not model.hessian_.dim_ or lp.sense_ != highspy.ObjSense.kMinimize:
        raise ValueError("it does not minimise a quadratic")
    A, triangle = (
        sp.csc_array((matrix.value_, matrix.index_, matrix.start_), (rows, n)).toarray()
        for matrix, rows in ((lp.a_matrix_, lp.num_row_), (model.hessian_, n))
    )
    limits = {"a_lo": lp.row_lower_, "a_hi": lp.row_upper_}
    limits |= {"x_lo": lp.col_lower_, "x_hi": lp.col_upper_}
    return {
        "offset": lp.offset_,
        "c": lp.col_cost_,
        "H": triangle + np.tril(triangle, -1).T,
        "A": A,
        **{name: np.clip(limit, -_INFINITY, _INFINITY) for name, limit in limits.items()},
        "optimum": float(published[0]["optimum"]),
    }


def network(path, published):
    """After a header that ends with "+", each line is a matrix, with ";" between its rows."""
    body = path.read_text().partition("\n+")[2]
    lines = [line for line in body.splitlines() if line.strip() and not line.startswith("--")]
    items = [np.array([row.split(",") for row in line.split(";")], float) for line in lines]
    _, _, _, adjacent, build_cost, _, (prob,), *scenarios = items
    if len(scenarios) != 3 * len(prob):
        raise ValueError(f"it does not hold {len(prob)} scenarios")
    arcs = np.nonzero(adjacent)
    return {
        "tail": arcs[0],
        "head": arcs[1],
        "build_cost": build_cost[arcs],
        "prob": prob,
        "flow_cost": [cost[arcs] for cost in scenarios[0::3]],
        "capacity": [capacity[arcs] for capacity in scenarios[1::3]],
        "supply": [supply[0] for supply in scenarios[2::3]],
        "optimum": float(published[0]["optimum"]),
    }


def facility(path, published):
    """OR-Library's format: two sizes, two numbers for each site, then each customer's costs."""
    numbers = np.array(path.read_text().split(), float)
    sites, customers = numbers[:2].astype(int)
    # OR-Library lists the capacity first. The published optima take that column as the cost.
    open_cost, capacity = numbers[2 : 2 + 2 * sites].reshape(sites, 2).T
    demand, *costs = numbers[2 + 2 * sites :].reshape(customers, 1 + sites).T
    types = {"scenarios": int, "seed": int, "optimum": float, "seconds": int}
    return {
        "open_cost": open_cost,
        "capacity": capacity,
        "demand": demand,
        "unit_cost": np.array(costs) / demand,
        "published": [{key: kind(line[key]) for key, kind in types.items()} for line in published],
    }


SOURCES = {
    "MINLPLib": (quadratic, ".lp", "global/quadratic.json"),
    "mpi-sppy": (network, ".dat", "integer/networks.json"),
    "AdaptiveBenders": (facility, ".txt", "integer/facilities.json"),
}


def convert(folder):
    published = defaultdict(lambda: defaultdict(list))
    with Path(__file__).with_name("published.csv").open() as file:
        for line in csv.DictReader(file):
            published[line["source"]][line["problem"]].append(line)
    for source, (read, suffix, target) in SOURCES.items():
        problems, missing = {}, []
        for name, lines in published[source].items():
            path = folder / "downloads" / (name + suffix)
            if not path.exists():
                missing.append(path.name)
                continue
            try:
                problems[name] = read(path, lines)
            except ValueError as error:
                raise SystemExit(f"{path} is not in {source}'s format: {error}.") from error
        if problems:
            (folder / target).parent.mkdir(exist_ok=True)
            draft = (folder / target).with_suffix(".part")
            draft.write_text(json.dumps(problems, default=np.ndarray.tolist))
            draft.replace(folder / target)
        print(f"{target}: converted {len(problems)}; missing {', '.join(missing) or 'none'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    convert(parser.parse_args().folder)
