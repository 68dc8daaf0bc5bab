"""Write results/<name>/: runs.csv, the tables, the figures and the page that shows them."""

import base64
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
from filelock import FileLock

from dpme.study import store
from dpme.study.plan import Experiment, Plan
from dpme.study.report import decisions, figures, findings, formats, published, results, tables
from dpme.study.report.canvas import Figure
from dpme.study.report.formats import Table
from dpme.study.report.latex import to_latex
from dpme.study.report.results import Row
from dpme.study.report.runs import runs_csv

_TABLE_FORMATS = {"csv": formats.to_csv, "md": formats.to_markdown, "tex": to_latex}
_LISTING = ".files"
"""Names the tables and figures written, so that the next report removes only its own."""
_MOST_FAILURES = 50


@dataclass(frozen=True)
class _Section:
    experiment: Experiment
    families: list[str]
    findings: list[str]
    standings: Table | None
    not_run: list[str]
    tables: list[Table]
    figures: list[Figure]


def build_report(plan: Plan, plan_key: str) -> str:
    """Write the report, and return its findings for the terminal."""
    rows = results.collect(plan.cells)
    sections = [_section(plan, experiment, rows) for experiment in plan.experiments]
    files: dict[str, str | bytes] = {}
    for section in sections:
        for table in filter(None, [section.standings, *section.tables]):
            files |= {f"tables/{table.name}.{end}": to(table) for end, to in _TABLE_FORMATS.items()}
        for figure in section.figures:
            stem = f"figures/{figure.name}"
            files |= {f"{stem}.pdf": figure.pdf, f"{stem}.png": figure.png}
    summary = _summary(rows, sections)
    files |= {"runs.csv": runs_csv(rows), "findings.txt": summary + "\n"}
    files["report.html"] = _page(plan, rows, sections)

    folder = store.RESULTS / plan.name
    with FileLock(store.STORE / "report.lock"):  # The job of a killed study may still be at work.
        _remove_previous(folder)
        store.write(folder / _LISTING, "\n".join(files))
        for name, content in files.items():
            store.write(folder / name, content)
        store.write(store.report_receipt(plan.name, plan_key), "")
    return summary


def _section(plan: Plan, experiment: Experiment, everything: Sequence[Row]) -> _Section:
    rows = [row for row in everything if row.cell.experiment == experiment.name]
    sentences, standings = findings.find(experiment, rows, plan.solved_gap)
    made = [
        tables.summary(experiment, rows),
        published.comparison(experiment, rows),
        decisions.table(experiment, rows, plan.solved_gap),
        tables.sizes(experiment, rows),
    ]
    return _Section(
        experiment,
        families=list(dict.fromkeys(row.cell.family for row in rows)),
        findings=sentences + published.sentences(rows),
        standings=standings,
        not_run=tables.not_run(rows),
        tables=[table for table in made if table],
        figures=figures.draw_all(experiment.name, rows, plan.solved_gap),
    )


def _summary(rows: Sequence[Row], sections: Sequence[_Section]) -> str:
    parts = [formats.to_text(section.standings) for section in sections if section.standings]
    tally = f"Runs: {_tally(rows)}."
    if _failures(rows):
        tally += "\nThe report says why runs failed. To run those again, add retry=true."
    return "\n" + "\n\n".join([*parts, tally])


def _failures(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row.attempted and row.record.retryable]


def _remove_previous(folder: Path) -> None:
    listing = folder / _LISTING
    listed = set(listing.read_text(encoding="utf-8").splitlines()) if listing.exists() else set()
    for path in *folder.glob("tables/*"), *folder.glob("figures/*"):
        if path.relative_to(folder).as_posix() in listed:
            path.unlink()
    for receipt in folder.glob(store.report_receipt("", "*").name):
        receipt.unlink()


def _page(plan: Plan, rows: Sequence[Row], sections: Sequence[_Section]) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    failures = _failures(rows)
    logs = (store.log_file(row.cell.key, row.seed) for row in failures[:_MOST_FAILURES])
    links = (f"../{log.relative_to(store.RESULTS).as_posix()}" for log in logs)
    ran = dict.fromkeys(row.cell.solver for row in results.attempted(rows))
    return environment.from_string(template).render(
        plan=plan,
        sections=sections,
        solvers={name: plan.solvers[name] for name in ran},
        failures=list(zip(failures, links, strict=False)),
        failure_count=len(failures),
        tally=_tally(rows),
        facts=_facts(rows),
    )


def _tally(rows: Sequence[Row]) -> str:
    counts = Counter(row.record.status for row in rows)
    return ", ".join(f"{count:,} {status}" for status, count in counts.most_common())


def _facts(rows: Sequence[Row]) -> dict[str, str]:
    """How the runs were made. Runs that are reused may differ, so each value is listed."""
    seen: dict[str, dict[str, None]] = {}
    for row in results.attempted(rows):
        record, options = row.record, row.cell.options
        limits = {"threads per run": record.threads, "time limit (s)": options["time_limit"]}
        for name, value in {**limits, **record.environment}.items():
            seen.setdefault(name, {})[results.show(value)] = None
    return {name: "; ".join(values) for name, values in seen.items()}
