"""The commands behind the Snakemake rules: python -m dpme.study.jobs PLAN JOB [ARGUMENTS].

Each job imports only what it needs, as a study starts thousands of them.
"""

import sys
from pathlib import Path

from dpme.errors import DPMEError
from dpme.study import store
from dpme.study.plan import Plan
from dpme.study.terminal import say


def _run(path: Path, job: str, arguments: list[str]) -> None:
    plan = Plan.read(path)
    cells = [cell for cell in plan.cells if not cell.excuse]
    match job, arguments:
        case "compile", []:
            from dpme.engines import compile_everything

            compile_everything()
        case "generate", [key, seed]:
            from dpme.study.running.instances import generate

            cell = next(cell for cell in cells if cell.instance_key == key)
            generate(cell, int(seed), plan.instance_cache_gb)
        case "solve", [key, seed, threads]:
            from dpme.study.running.runs import solve

            solve(next(cell for cell in cells if cell.key == key), int(seed), int(threads))
        case "track", [key]:
            from dpme.study.tracking import track

            track(plan, plan.batches()[key])
            store.write(store.tracking_receipt(key), "")
        case "report", []:
            from dpme.study.report.build import build_report

            say(build_report(plan, path.stem))
        case _:
            raise DPMEError(f"There is no job {job} that takes {arguments}.")


def main(arguments: list[str]) -> int:
    try:
        _run(Path(arguments[0]), arguments[1], arguments[2:])
    except (DPMEError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
