"""The `dpme` command: what it prints and writes, and how it ends."""

import csv
import json
import math
import os
import shutil
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from launcher import mpiexec

import dpme
from dpme.cli import main

HERE = Path(__file__).parent
STALL = HERE.parent / "smps" / "stall"
COMMAND = [sys.executable, "-m", "dpme"]


def stall_with(folder, kind, old, new):
    file = Path(shutil.copytree(STALL, folder / "stall")) / f"stall.{kind}"
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))
    return str(file)


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def solver(monkeypatch):
    """Stands in for `dpme.solve`, for endings that a real solve cannot be made to give."""
    result = SimpleNamespace(x=np.ones(1), objective=1.0, interval=None, status="converged")
    vars(result).update(message="", kkt_abs=0.0, kkt_rel=0.0, iterations=1, seconds=0.1)
    vars(result).update(bound=-math.inf, gap=math.inf, claimed_bound=-math.inf, solver_seconds=0.1)
    stand_in = SimpleNamespace(result=result, error=None, calls=[])

    def solve(problem, **settings):
        stand_in.calls.append(settings)
        if stand_in.error:
            raise stand_in.error
        return result

    monkeypatch.setattr(dpme, "solve", solve)
    return stand_in


def test_solve_prints_the_solution_by_name_and_writes_it(tmp_path, capsys):
    assert main(["solve", str(STALL), "--json", str(tmp_path / "result.json")]) == 0
    name, value = capsys.readouterr().out.splitlines()[-1].split()
    assert (name, float(value)) == ("BAKE", pytest.approx(20, abs=1e-2))
    result = strict_json((tmp_path / "result.json").read_text())
    assert (result["format_version"], result["status"]) == (3, "converged")
    assert (result["names"], result["scenarios"], result["interval"]) == (["BAKE"], 3, None)
    assert result["objective"] == pytest.approx(-46.5, rel=1e-5)
    assert os.listdir(tmp_path) == ["result.json"]


def test_a_saved_problem_is_known_by_its_contents_and_json_can_be_piped(tmp_path, capsys):
    dpme.read_smps(STALL).save(tmp_path / "saved")
    assert main(["solve", str(tmp_path / "saved"), "--json", "-"]) == 0
    assert strict_json(capsys.readouterr().out)["x"] == [pytest.approx(20, abs=1e-2)]


def solved(capsys, *arguments):
    assert main(["solve", *map(str, arguments), "--json", "-"]) == 0
    return strict_json(capsys.readouterr().out)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_result_still_says_what_each_version_said(capsys, number):
    kept = strict_json((HERE / f"result_version_{number}.json").read_text())
    now = solved(capsys, STALL)
    assert kept["format_version"] == number and set(kept) <= set(now)
    assert number < now["format_version"] or list(kept) == list(now)
    for key in set(kept) - {"format_version", "dpme_version", "problem", "message"}:
        is_work = key in ("iterations", "seconds", "solver_seconds")
        assert now[key] > 0 if is_work else now[key] == pytest.approx(kept[key], abs=1e-2)


@pytest.mark.parametrize("is_saved", [False, True])
def test_integers_are_kept_unless_relaxed(tmp_path, capsys, is_saved):
    path = Path(stall_with(tmp_path, "cor", "ENDATA", " UI BND       BAKE      50.0\nENDATA"))
    stoch = path.with_suffix(".sto")
    stoch.write_text(stoch.read_text().replace("20.0", "20.5"))
    if is_saved:
        dpme.read_smps(path).save(path := tmp_path / "saved.npz")
    assert solved(capsys, path)["x"][0] in (20, 21)
    assert solved(capsys, path, "--relax-integers")["x"] == pytest.approx([20.5], abs=1e-2)


def test_cvar_reaches_the_solve_and_the_result(capsys):
    problem = dpme.read_smps(STALL)
    problem.risk = dpme.CVaR(0.8, 0.5)
    result = solved(capsys, STALL, "--cvar", 0.8, "--cvar-weight", 0.5)
    assert result["risk"] == {"alpha": 0.8, "weight": 0.5}
    assert -46 < result["bound"] <= result["objective"] == dpme.solve(problem).objective


def test_each_other_measure_has_a_flag(tmp_path, capsys):
    problem = dpme.read_smps(STALL)
    distances = 1 - np.eye(problem.scenario_count)
    np.savetxt(table := tmp_path / "distances.csv", distances, delimiter=",")
    np.save(array := tmp_path / "distances.npy", distances)
    for problem.risk, *flags in [
        (dpme.WorstCase(), "--worst-case"),
        (dpme.Entropic(0.1), "--entropic", 0.1),
        (dpme.Semideviation(0.5), "--semideviation", 0.5),
        (dpme.Wasserstein(0.1, distances), "--wasserstein", 0.1, "--distances", table),
        (dpme.Wasserstein(0.2, distances), "--wasserstein", 0.2, "--distances", array),
    ]:
        result = solved(capsys, STALL, *flags)
        assert result["risk"]["measure"] == type(problem.risk).__name__
        assert result["objective"] == dpme.solve(problem).objective
    table.write_text("from,to\n")
    assert main(["solve", str(STALL), "--wasserstein", "1", "--distances", str(table)]) == 2
    assert "distances.csv is not a .npy array" in capsys.readouterr().err


def test_a_sample_is_solved_and_its_gap_is_that_of_the_whole_problem(capsys):
    flags = "--samples 5 --seed 3 --gap-interval --batches 3 --batch-size 40"
    result, whole = solved(capsys, STALL, *flags.split()), dpme.read_smps(STALL)
    assert (result["scenarios"], result["sampled"]) == (5, True)
    assert result["objective"] == dpme.solve(whole.sample(5, 3)).objective
    assert tuple(result["gap_interval"]) == dpme.gap_interval(whole, result["x"], 40, 3, 3)


def test_the_result_is_saved_when_the_gap_interval_fails(tmp_path, capsys, monkeypatch):
    def refuse(*arguments, **options):
        raise dpme.ModelError("no bound")

    monkeypatch.setattr(dpme, "gap_interval", refuse)
    assert main(["solve", str(STALL), "--gap-interval", "--json", str(tmp_path / "result")]) == 2
    result = strict_json((tmp_path / "result").read_text())
    assert (result["status"], result["gap_interval"]) == ("converged", None)
    assert "BAKE" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "written"), [("=1+1", "'=1+1"), ('a,"b', 'a,"b'), ("007", "007"), ("@x", "'@x")]
)
def test_the_table_has_a_row_a_scenario_and_its_names_stay_text(tmp_path, capsys, name, written):
    for file in STALL.iterdir():
        (tmp_path / file.name).write_text(file.read_text().replace("SELL", name.ljust(4)))
    assert main(["solve", str(tmp_path), "--csv", "-"]) == 0
    text = capsys.readouterr().out
    header, *rows = csv.reader(text.splitlines(), quoting=csv.QUOTE_NONNUMERIC)
    assert header[:4] == ["scenario", "prob", "outcome", written] and "dual(STOCK)" in header
    scenario, prob, outcome, sold = np.transpose(rows)[:4]
    assert [*scenario, *sold] == pytest.approx([0, 1, 2, 10, 20, 20], abs=1e-2)
    assert prob @ outcome + 2 * 20 == pytest.approx(-46.5, abs=1e-2)


@pytest.mark.slow
def test_two_ranks_write_the_same_table_and_interval_as_one(tmp_path):
    flags = ["--gap-interval", "--batches", "2", "--batch-size", "6", "--cvar", "0.5", "-q"]
    one, two = (
        ["solve", str(STALL), *flags, "--csv", f"{name}.csv", "--json", f"{name}.json"]
        for name in (tmp_path / "1", tmp_path / "2")
    )
    assert main(one) == 0
    subprocess.run([*mpiexec(), "-n", "2", *COMMAND, *two], check=True, timeout=120)
    tables = [np.loadtxt(tmp_path / f"{n}.csv", delimiter=",", skiprows=1)[:, :4] for n in (1, 2)]
    gaps = [strict_json((tmp_path / f"{n}.json").read_text())["gap_interval"] for n in (1, 2)]
    assert tables[1] == pytest.approx(tables[0], abs=1e-2)
    assert gaps[1] == pytest.approx(gaps[0], abs=1e-2)


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [("50.0", "-1.0", 4), ("-0.5           STOCK     1.0", "-0.5", 5), ("ROWS", "RAWS", 2)],
)
def test_a_faulty_model_ends_with_its_code_and_one_message(tmp_path, capsys, old, new, code):
    kept = tmp_path / "result.json"
    kept.write_text("an earlier result")
    assert main(["solve", stall_with(tmp_path, "cor", old, new), "--json", str(kept)]) == code
    error = capsys.readouterr().err
    assert error.startswith("dpme: error: ") and error.count("\n") == 1
    assert kept.read_text() == "an earlier result"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "COMMAND"),
        (["solve", "absent.npz"], "Cannot read absent.npz"),
        (["solve", str(STALL), "--starts", "two"], "--starts"),
        (["solve", str(STALL), "--tol", "nan"], "tol"),
        (["solve", str(STALL), "--method", "simplex"], "accelerated"),
        (["solve", str(STALL), "--cvar", "95"], "alpha is 95"),
        (["solve", str(STALL), "--cvar-weight", "0.5"], "needs --cvar"),
        (["solve", str(STALL), "--batches", "5"], "needs --gap-interval"),
        (["solve", str(STALL), "--samples", "0"], "--samples is 0"),
        (["solve", str(STALL), "--json", "-", "--csv", "-"], "one destination"),
        (["ui", "--port", "70000"], "1 to 65535"),
    ],
)
def test_a_bad_argument_is_named(capsys, arguments, message):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


def test_options_reach_the_solver_and_the_rest_keep_its_defaults(solver):
    options = (
        "--method dpme --tol 1e-3 --time-limit 5 --starts 2 --seed 0 --engine piqp --threads 1"
    )
    main(["solve", str(STALL), *options.split()])
    main(["solve", str(STALL), "-q"])
    settings = dict(
        method="dpme", tol=1e-3, time_limit=5, starts=2, seed=0, engine="piqp", threads=1
    )
    assert solver.calls == [
        settings | dict(comm=None, verbose=True),
        dict(comm=None, verbose=False),
    ]


@pytest.mark.parametrize(
    ("status", "code"),
    [("stalled", 3), ("time_limit", 3), ("iteration_limit", 3), ("interrupted", 130)],
)
def test_an_early_stop_still_writes_valid_json(solver, capsys, status, code):
    vars(solver.result).update(status=status, objective=math.inf, kkt_abs=math.nan)
    solver.result.interval = (np.float64(1), math.inf)
    assert main(["solve", str(STALL), "--json", "-"]) == code
    result = strict_json(capsys.readouterr().out)
    assert (result["status"], result["objective"], result["kkt_abs"]) == (status, None, None)
    assert result["interval"] == [1, None]


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (dpme.SolverUnavailableError("no licence"), 6),
        (KeyboardInterrupt(), 130),
        (MemoryError(), 2),
        (ZeroDivisionError("by zero"), 1),
    ],
)
def test_other_failures_show_no_traceback(solver, capsys, error, code):
    solver.error = error
    assert main(["solve", str(STALL)]) == code
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.filterwarnings("always")
def test_a_warning_is_one_line(solver, tmp_path, capsys):
    assert main(["solve", stall_with(tmp_path, "sto", "0.45", "0.44"), "-q"]) == 0
    error = capsys.readouterr().err
    assert error.startswith("dpme: warning: ") and "0.99" in error and error.count("\n") == 1


def test_a_long_solution_shows_its_largest_entries(solver, capsys):
    solver.result.x = -np.arange(50.0)
    main(["solve", str(STALL)])
    listing = capsys.readouterr().out
    assert "x[30]" in listing and "x[29]" not in listing and "30 no larger" in listing


@pytest.mark.parametrize("flag", ["--json", "--csv"])
@pytest.mark.parametrize("name", ["absent/result", "stall", "stall/stall.cor", "stall/stall.sto"])
def test_a_bad_destination_is_refused_before_solving(solver, tmp_path, capsys, name, flag):
    shutil.copytree(STALL, tmp_path / "stall")
    assert main(["solve", str(tmp_path / "stall/stall.cor"), flag, str(tmp_path / name)]) == 2
    assert str(tmp_path / name) in capsys.readouterr().err
    assert not solver.calls


@pytest.mark.skipif(os.name != "posix", reason="needs links and named pipes")
def test_links_and_pipes_are_written_through_and_not_replaced(solver, tmp_path):
    link, pipe = tmp_path / "link", tmp_path / "pipe"
    link.symlink_to(tmp_path / "target")
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        for path in link, pipe:
            assert main(["solve", str(STALL), "--json", str(path)]) == 0
        assert strict_json(reader.read()) == strict_json((tmp_path / "target").read_text())
    assert link.is_symlink() and pipe.is_fifo()


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"dpme {version('dpme')}\n"


def test_the_study_commands_get_their_arguments_and_give_their_codes(monkeypatch):
    commands = SimpleNamespace(init=lambda folder: len(folder.parts), ui=lambda port: port - 5000)
    monkeypatch.setitem(sys.modules, "dpme.study.commands", commands)
    assert [main(line.split()) for line in ("init a/b", "ui", "ui --port 5007")] == [2, 0, 7]


@pytest.mark.parametrize(
    ("arguments", "module", "extra"),
    [(["ui"], "dpme.study.commands", "study"), (["solve", str(STALL)], "mpi4py", "mpi")],
)
def test_a_missing_extra_is_named(monkeypatch, capsys, arguments, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setenv("PMI_SIZE", "2")
    assert main(arguments) == 6
    assert f"dpme[{extra}]" in capsys.readouterr().err


def test_solve_loads_no_heavy_library():
    script = "import sys, dpme.cli; assert dpme.cli.main(sys.argv[1:]) == 0; print(*sys.modules)"
    run = subprocess.run(
        [sys.executable, "-c", script, "solve", STALL], capture_output=True, text=True, check=True
    )
    heavy = {"pandas", "cvxpy", "mlflow", "hydra", "snakemake", "casadi", "matplotlib", "mpi4py"}
    assert not heavy & set(run.stdout.splitlines()[-1].split())


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_ends_the_command_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as output:
        run = subprocess.run([*COMMAND, "solve", STALL], stdout=output, stderr=subprocess.PIPE)
    assert (run.returncode, run.stderr) == (141, b"")


def test_a_read_error_on_one_rank_ends_both(tmp_path):
    rank = ["-n", "1", *COMMAND, "solve"]
    run = subprocess.run(
        [*mpiexec(), *rank, STALL, ":", *rank, tmp_path],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert run.returncode == 2
    assert run.stderr.count(f"dpme: error: On rank 1: {tmp_path} has no core file") == 1


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_gives_the_best_point_so_far(tmp_path):
    with subprocess.Popen(
        [*COMMAND, "solve", STALL, "--starts", "5000", "--json", tmp_path / "result.json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs inherit an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stdout if line.split()[:1] == ["2"])
        process.send_signal(signal.SIGINT)
        log, error = process.communicate(timeout=120)
    assert (process.returncode, error) == (130, "")
    result = strict_json((tmp_path / "result.json").read_text())
    assert result["status"] == "interrupted" and 0 <= result["x"][0] <= 50 and "BAKE" in log
