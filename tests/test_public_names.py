"""All that programs may rely on. A release may add to this list, but never takes from it."""

import dataclasses
import inspect

import pytest

import dpme

LOOPS = "gamma epsilon max_outer max_inner feasibility_abs feasibility_rel objective_change"
ARRAYS = "q W T h_lo h_hi y_lo y_hi D Q w0 w prob"
ERRORS = ("DPMEError", "InfeasibleError", "ModelError", "SolverUnavailableError", "UnboundedError")
ARGUMENTS = {
    "solve": "problem method x0 tol time_limit starts seed engine threads comm callback verbose",
    "evaluate": "problem x samples seed engine threads comm",
    "assess": "problem samples seed options",
    "gap_interval": "problem x samples batches seed options",
    "envelope": "problem z gamma engine threads",
    "load": "path",
    "read_smps": "path relax_integers",
    "from_pyomo": "scenario_creator names first_variables prob risk comm kwargs",
    "write_mps": "problem path",
    "write_smps": "problem path",
    "FirstStage": "c A a_lo a_hi x_lo x_hi P integer",
    "Scenarios": f"{ARRAYS} integer",
    "BilinearProblem": "first scenarios start offset sign share risk",
    "TwoStageProblem": "first_stage second_stage scenarios prob risk first_variables across",
    "mean": "expression",
    "cvar": "loss alpha",
    "chance": "constraints",
    "CVaR": "alpha weight",
    "WorstCase": "",
    "Entropic": "aversion",
    "Semideviation": "weight",
    "Wasserstein": "radius distances",
    "families.power_planning": (
        "scenarios seed sigma cost_range price_range plants locations distributions"
    ),
    "families.interdiction": "scenarios seed rows columns budget success",
    "families.convex": "scenarios seed model scale",
    "families.pricing": "scenarios seed products",
    "families.facility_location": "scenarios seed sites customers alpha",
    "families.server_location": "scenarios seed sites clients",
    "methods.Accelerated": "max_sweeps max_samples sampling_tol",
    "methods.Auto": "effort",
    "methods.DPME": LOOPS,
    "methods.Sampled": f"{LOOPS} sample_size",
    "methods.Geometric": "start factor",
    "methods.Polynomial": "start power",
    "methods.Linear": "rate",
    "baselines.Ipopt": "max_iterations options",
    "baselines.Knitro": "variant max_iterations",
    "baselines.Gurobi": "gap",
    **{f"baselines.{name}": "options" for name in ("Highs", "Clarabel", "Scip")},
    "protocol.Outcome": "x iterations stop message bound",
}
MEMBERS = {  # beside the arguments
    "Result": (
        "x objective status message kkt_abs kkt_rel iterations seconds interval history bound gap"
        " plot dual solver_seconds claimed_bound"
    ),
    "Evaluation": (
        "objective interval violation y first_stage outcomes prob value dual to_frame plot"
    ),
    "Assessment": (
        "vss evpi stochastic mean_value mean_plan wait_and_see x mean_x vss_range evpi_range "
        "message"
    ),
    "Envelope": "value gradient",
    "CVaR": "worst_case",
    **dict.fromkeys(["WorstCase", "Entropic", "Semideviation", "Wasserstein"], "worst_case"),
    "RiskMeasure": "worst_case",
    "BilinearProblem": "save scenario_count sample",
    "PyomoProblem": "save scenario_count sample by_name load_into",
    "TwoStageProblem": "save scenario_count sign sample",
    "protocol.Method": "name run",
    "protocol.Run": "problem x0 tol threads rng envelope record seconds_left",
    **{
        f"methods.{name}": "name run"
        for name in ("Accelerated", "Auto", "DPME", "Global", "Sampled")
    },
    **{f"baselines.{name}": "name run unavailable" for name in ("Ipopt", "Knitro", "Gurobi")},
    **{f"baselines.{name}": "name run unavailable" for name in ("Highs", "Clarabel", "Scip")},
}


def exported():
    for name in dpme.__all__:
        value = getattr(dpme, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def public(names):
    return [name for name in names if not name.startswith("_")]


EXPORTED = dict(exported())


def test_nothing_else_is_exported():
    assert set(EXPORTED) == {*ARGUMENTS, *MEMBERS, *ERRORS}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments_keep_their_names_and_order(name):
    assert public(inspect.signature(EXPORTED[name]).parameters) == ARGUMENTS[name].split()


@pytest.mark.parametrize("name", sorted(set(EXPORTED) - set(ERRORS)))
def test_classes_show_no_other_members(name):
    value = EXPORTED[name]
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    members = set(public([*dir(value), *(field.name for field in fields)]))
    assert members - set(ARGUMENTS.get(name, "").split()) == set(MEMBERS.get(name, "").split())
