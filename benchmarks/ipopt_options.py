"""What each of our IPOPT options is worth: the time without it, over the time with it."""

from common import describe_machine, geometric_mean, heading, row, transport

import dpme
from dpme.baselines import Ipopt
from dpme.families import interdiction, power_planning

SEEDS = (1, 2)
PROBLEMS = {
    "power planning, S = 1,000": [power_planning(1000, seed) for seed in SEEDS],
    "transport, S = 100": [transport(100, seed=seed) for seed in SEEDS],
    "interdiction, S = 30": [interdiction(30, seed) for seed in SEEDS],
}
CHANGES = {
    "MUMPS's own ordering": {"mumps_pivot_order": 7},
    "no objective scaling": {"obj_scaling_factor": 1.0},
    "always `monotone`": {"mu_strategy": "monotone"},
    "always `adaptive`": {"mu_strategy": "adaptive"},
    "default refinement and scaling": {
        "min_refinement_steps": 1,
        "mumps_scaling": 77,
        "mumps_permuting_scaling": 7,
    },
    "`bound_push` and `bound_frac` at 0.3": {"bound_push": 0.3, "bound_frac": 0.3},
}


def cell(problems, options):
    """The ratio of times, and the worst relative change in the objective if it is notable."""
    methods = Ipopt(), Ipopt(options=options)
    pairs = [[dpme.solve(problem, method, threads=1) for method in methods] for problem in problems]
    ratio = geometric_mean([other.seconds / ours.seconds for ours, other in pairs])
    change = max(((b.objective - a.objective) / abs(a.objective) for a, b in pairs), key=abs)
    return f"{ratio:.1f}x" + (f", objective {change:+.1%}" if abs(change) > 1e-3 else "")


if __name__ == "__main__":
    describe_machine()
    heading("IPOPT's time with one change to our options", "change", *PROBLEMS)
    for name, options in CHANGES.items():
        row(name, *(cell(problems, options) for problems in PROBLEMS.values()))
