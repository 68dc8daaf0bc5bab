"""What an experiment found: which solver was best and fastest, and by how much."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import fmean, median
from typing import Any

from dpme.study.plan import Experiment
from dpme.study.report import results
from dpme.study.report.formats import Column, Table, number
from dpme.study.report.results import Row, listed

_COLUMNS = (
    Column("solver", "Solver", labels_row=True),
    Column("converged", "Converged", "d"),
    Column("near_best", "Near best", "d"),
    Column("objective", "Objective", ",.7g"),
    Column("gap", "Mean gap", ".1e"),
    Column("proved_gap", "Proved gap", ".1e"),
    Column("claimed_gap", "Claimed gap", ".1e"),
    Column("sampling_gap", "Sampling gap", ".3g"),
    Column("seconds", "Time (s)", "digits"),
    Column("slowdown", "Time / fastest", "ratio"),
    Column("others", "Other runs"),
)
_ENDS = {
    "time_limit": "ran out of time",
    "iteration_limit": "ran out of iterations",
    "unavailable": "refused the problem",
}
_NOTICEABLE = 1.1
"""Times within this ratio of each other are called about the same."""


def find(
    experiment: Experiment, rows: Sequence[Row], solved_gap: float
) -> tuple[list[str], Table | None]:
    """The findings as sentences, and as a table."""
    field = results.entrants(rows)
    if not field:
        return ["No solver ran."], None
    fastest = _fastest(field)
    lines = [_line(name, field, fastest, solved_gap) for name in field]
    shown = {key for line in lines for key, value in line.items() if value is not None}
    caption = (
        f"A run is near the best if it is within {_percent(solved_gap)} of the best objective "
        "known on its instance. A proved, claimed or sampling gap is the largest of a solver's "
        "runs; a claimed one rests on the solver's own bound. Time is the solver's own, without "
        "scoring, and a failed run is charged its limit. The ratio of times is a geometric mean "
        "over the instances that the solver and the fastest both ran."
    )
    title, columns = f"{experiment.title}: findings", [c for c in _COLUMNS if c.key in shown]
    table = Table(f"{experiment.name}-findings", title, caption, columns, [lines])
    if len(field) == 1:
        sentences = [_alone(fastest, field[fastest], solved_gap)]
    else:
        sentences = [_quality(field, solved_gap), _speed(field, fastest)]
    sentences += [_unconverged(field), _proofs(field), _intervals(field), _repeats(rows)]
    sentences += [_beaten(rows, solved_gap), _settings(field, solved_gap)]
    return [sentence for sentence in sentences if sentence], table


def _line(
    name: str, field: Mapping[str, list[Row]], fastest: str, solved_gap: float
) -> dict[str, Any]:
    runs = field[name]
    tried = results.attempted(runs)
    times = sorted(row.charged_seconds for row in tried)
    others = Counter(row.record.status for row in runs if row.record.status != "converged")
    span = dict.fromkeys(number(time, "digits") for time in (times[0], times[-1]))
    converged = sum(row.record.status == "converged" for row in runs)
    line: dict[str, Any] = {
        "solver": name,
        "converged": f"{converged}/{len(runs)}",
        "seconds": " to ".join(span),
        "others": ", ".join(f"{count} {status}" for status, count in others.items()) or None,
    }
    for key in "proved_gap", "sampling_gap":
        gaps = [getattr(row.record, key) for row in tried]
        line[key] = None if None in gaps else max(gaps)
    claims = [row.claimed_gap for row in tried if row.claimed_gap is not None]
    line["claimed_gap"] = max(claims) if len(claims) == len(tried) else None
    # A mean objective compares only over the same instances, of one setting.
    everything = [row for same in field.values() for row in same]
    is_complete = len(runs) == len({row.instance for row in everything})
    objectives = [row.record.objective for row in runs if row.record.objective is not None]
    if len(results.by_instance(everything)) == 1 and is_complete and len(objectives) == len(runs):
        line["objective"] = sum(objectives) / len(runs)
    if len(field) > 1 or _knows_optima(runs):
        gaps = [row.gap for row in runs if row.gap is not None]
        line["near_best"] = f"{sum(row.is_near(solved_gap) for row in runs)}/{len(runs)}"
        line["gap"] = fmean(gaps) if gaps else None
    if len(field) > 1:
        line["slowdown"] = results.slowdown(runs, field[fastest])
    return line


def _fastest(field: Mapping[str, list[Row]]) -> str:
    """The solver that loses least to any other, since not all of them run every instance."""

    def worst_ratio(name: str) -> float:
        ratios = (results.slowdown(field[name], field[other]) for other in field if other != name)
        return max((ratio for ratio in ratios if ratio is not None), default=math.inf)

    return min(field, key=worst_ratio)


def _knows_optima(runs: Sequence[Row]) -> bool:
    return all(row.cell.optimum is not None for row in runs)


def _alone(name: str, runs: Sequence[Row], solved_gap: float) -> str:
    converged = sum(row.record.status == "converged" for row in runs)
    near = sum(row.is_near(solved_gap) for row in runs)
    known = f", and came within {_percent(solved_gap)} of the optimum in {near}"
    text = f"Only {name} ran. It converged in {converged} of {_runs(len(runs))}"
    return f"{text}{known * _knows_optima(runs)}."


def _quality(field: Mapping[str, list[Row]], solved_gap: float) -> str:
    near = {name: sum(row.is_near(solved_gap) for row in runs) for name, runs in field.items()}
    always = [name for name in field if near[name] == len(field[name])]
    goal = f"within {_percent(solved_gap)} of the best objective"
    if len(always) == len(field):
        return f"Every solver came {goal} in every run."
    parts = [f"Best: {listed(always)} came {goal} in every run."] if always else []
    for name in sorted(set(field) - set(always), key=lambda n: (-near[n] / len(field[n]), n)):
        gaps = [row.gap for row in field[name] if row.gap is not None and math.isfinite(row.gap)]
        part = f"{name} {'did' if parts else f'came {goal}'} in {near[name]} of "
        part += _runs(len(field[name]))
        if gaps and max(gaps) > solved_gap:
            part += f", and was {_percent(fmean(gaps))} off on average"
        if lost := len(field[name]) - len(gaps):
            part += f", with no objective in {lost:,}"
        parts.append(f"{part}.")
    return " ".join(parts)


def _speed(field: Mapping[str, list[Row]], fastest: str) -> str:
    if not any(row.in_time for row in field[fastest]):
        return ""
    ratios = {name: results.slowdown(runs, field[fastest]) for name, runs in field.items()}
    others = sorted((r, name) for name, r in ratios.items() if r is not None and name != fastest)
    level = [name for ratio, name in others if ratio < _NOTICEABLE]
    behind = [f"{number(r, 'ratio')} times as fast as {n}" for r, n in others if n not in level]
    if not behind:
        return f"{listed([fastest, *level])} took about the same time." if level else ""
    tie = f", level with {listed(level)}" if level else ""
    text = f"Fastest: {fastest}{tie}. It was {listed(behind)}."
    solver = field[fastest][0].cell.solver
    rivals = [row for runs in field.values() for row in runs if row.cell.solver != solver]
    if len(results.by_variant(rivals)) > 1 and (ratio := results.slowdown(field[fastest], rivals)):
        text += (
            f" Against the fastest other solver on each instance, it was "
            f"{number(1 / ratio, 'ratio')} times as fast."
        )
    return text


def _unconverged(field: Mapping[str, list[Row]]) -> str:
    parts = []
    everything = (row for runs in field.values() for row in runs)
    for solver, runs in results.group(everything, lambda row: row.cell.solver).items():
        ends = Counter((row.record.status, row.why_stalled) for row in runs)
        counts = [
            f"{_ENDS.get(status, status)} in {count:,}" + (f" ({why})" if why else "")
            for (status, why), count in ends.most_common()
            if status != "converged"
        ]
        parts += [f"Of its {_runs(len(runs))}, {solver} {listed(counts)}."] if counts else []
    return " ".join(parts)


def _repeats(rows: Sequence[Row]) -> str:
    if not (spreads := [row.spread for row in rows if row.spread is not None]):
        return ""
    return (
        "Each time is the median of a run's repeats. The slowest repeat took "
        f"{median(spreads):.2f} times as long as the quickest in the median run, and at most "
        f"{max(spreads):.2f} times."
    )


def _beaten(rows: Sequence[Row], solved_gap: float) -> str:
    beaten = (r for r in rows if r.has_objective and (r.gap_of(r.cell.optimum) or 0) > solved_gap)
    if not (names := list(dict.fromkeys(str(row.cell.problem) for row in beaten))):
        return ""
    return f"A run beat the optimum that optima.csv gives for {listed(names)}. Check that file."


def _proofs(field: Mapping[str, list[Row]]) -> str:
    parts = []
    for name, runs in field.items():
        if gaps := [row.record.proved_gap for row in runs if row.record.proved_gap is not None]:
            where = f"{len(gaps)} of {_runs(len(runs))}"
            parts.append(
                f"For {name}, a gap of {number(max(gaps), '.1e')} or less is proved in {where}."
            )
        if gaps := [row.claimed_gap for row in runs if row.claimed_gap is not None]:
            where = f"{len(gaps)} of {_runs(len(runs))}"
            parts.append(f"{name} itself claims {number(max(gaps), '.1e')} or less in {where}.")
    return " ".join(parts)


def _intervals(field: Mapping[str, list[Row]]) -> str:
    parts = []
    for name, runs in field.items():
        asked = [row.record for row in runs if row.cell.interval and row.has_objective]
        if gaps := [record.sampling_gap for record in asked if record.sampling_gap is not None]:
            parts.append(
                f"At 95%, each x of {name} is at most {max(gaps):.3g} worse than the true optimum "
                "(its sampling gap)."
            )
        if missing := len(asked) - len(gaps):
            parts.append(f"{name} has no gap interval in {_runs(missing)}; runs.csv says why.")
    return " ".join(parts)


def _settings(field: Mapping[str, list[Row]], solved_gap: float) -> str:
    shown = results.contenders((row for runs in field.values() for row in runs), solved_gap)
    crowded = {runs[0].cell.solver for name, runs in field.items() if name not in shown}
    if not (names := [name for name, runs in shown.items() if runs[0].cell.solver in crowded]):
        return ""
    return (
        f"Figures that compare solvers show only {listed(names)} of that solver's settings: "
        f"{results.BEST_SETTING}."
    )


def _runs(count: int) -> str:
    return f"{count:,} run{'s' * (count != 1)}"


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"
