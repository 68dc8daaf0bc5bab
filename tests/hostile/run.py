"""Solve seeded hostile problems, print each one that is not right, and then a summary.

    python tests/hostile/run.py --seeds 0:500 [--kind NAME] [--cache FOLDER]
    python tests/hostile/run.py --kind NAME --show SEED

It exits with 1 if a claim was false, or if a solve crashed, hung or ran past its time limit.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import sys
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from hostile.claims import OracleError, Verdict, check
from hostile.kinds import KINDS, draw

_OUTCOMES = ("right", "unproved", "unchecked", "broken", "false")
_GRACE_SECONDS = 60  # For imports, the oracle and a busy machine.
_COMPILING_SECONDS = 600


def _optimum(case, cache):
    if cache is None:
        return case.optimum()
    key = hashlib.sha256(case.text.encode()).hexdigest()
    path = cache / f"{key[:24]}.json"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(case.optimum()))
        draft.replace(path)
    return json.loads(path.read_text())


def _verdict(case, arguments):
    try:
        return check(case, _optimum(case, arguments.cache), arguments.time_limit)
    except OracleError as error:
        return Verdict("unchecked", "the oracle failed", str(error))


def _serve(pipe, arguments):
    import dpme
    from dpme.engines import extensive_solvers

    dpme.solve(dpme.families.power_planning(scenarios=10), threads=1)  # This compiles the kernel.
    pipe.send(None)
    tiny = extensive_solvers._TINY
    while True:
        kind, seed = pipe.recv()
        extensive_solvers._TINY = tiny * (seed % 2)  # Or few cases would reach our own method.
        case, began = draw(kind, seed), time.process_time()
        pipe.send((_verdict(case, arguments), time.process_time() - began))


class _Worker:
    """A process for the solves, which is replaced if one hangs or kills it."""

    def __init__(self, arguments):
        self._arguments, self._process = arguments, None

    def verdict(self, kind, seed):
        """The verdict, and its CPU seconds."""
        if self._process is None:
            self._start()
        self._pipe.send((kind, seed))
        try:
            if self._pipe.poll(self._arguments.time_limit + _GRACE_SECONDS):
                return self._pipe.recv()
            reason = "hang"
        except EOFError:
            reason = "the process died"
        self.stop()
        return Verdict("broken", reason), 0.0

    def _start(self):
        context = multiprocessing.get_context("spawn")
        self._pipe, other_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(other_end, self._arguments))
        self._process.start()
        other_end.close()
        if not self._pipe.poll(_COMPILING_SECONDS):
            raise TimeoutError("dpme did not solve a first, benign problem.")
        self._pipe.recv()

    def stop(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def _line(kind, seed, verdict):
    ingredients = ", ".join(draw(kind, seed).ingredients)
    what = f"{verdict.outcome.upper()} {kind} {seed}: {verdict.reason} [{ingredients}]"
    return " ".join(f"{what} {verdict.figures}".split())


def _run(kind, arguments, worker):
    """Returns how many faults there were."""
    outcomes, reasons, seconds = Counter(), Counter(), 0.0
    for seed in arguments.seeds:
        verdict, spent = worker.verdict(kind, seed)
        outcomes[verdict.outcome] += 1
        seconds += spent
        if verdict.outcome != "right":
            reasons[f"{verdict.outcome}: {verdict.reason.partition(' (')[0]}"] += 1
            print(_line(kind, seed, verdict)[: arguments.width], flush=True)
    counts = ", ".join(f"{outcomes[outcome]} {outcome}" for outcome in _OUTCOMES)
    print(f"{kind}: {len(arguments.seeds)} problems in {seconds:.0f} CPU-s: {counts}")
    for reason, count in sorted(reasons.items()):
        print(f"{count:7} {reason}", flush=True)
    return outcomes["broken"] + outcomes["false"]


def _show(kind, arguments):
    case = draw(kind, arguments.show)
    print(case.text)
    verdict = _verdict(replace(case, options=case.options | {"verbose": True}), arguments)
    print(_line(kind, arguments.show, verdict))
    return verdict.is_fault


def _seeds(text):
    ranges = [[int(end) for end in part.split(":")] for part in text.split(",")]
    return [seed for ends in ranges for seed in (range(*ends) if len(ends) > 1 else ends)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=_seeds, default="0:100", help="as in 0:500 or 3,17,40:50")
    parser.add_argument("--kind", choices=KINDS, help="by default all; with --show, the first")
    parser.add_argument("--show", type=int, metavar="SEED", help="print its data and its log")
    parser.add_argument("--cache", type=Path, metavar="FOLDER", help="keeps the oracle's answers")
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds for each solve")
    parser.add_argument("--width", type=int, default=400, help="the most characters in a line")
    arguments = parser.parse_args()
    if arguments.show is not None:
        return _show(arguments.kind or KINDS[0], arguments)
    worker = _Worker(arguments)
    try:
        kinds = [arguments.kind] if arguments.kind else KINDS
        return sum(_run(kind, arguments, worker) for kind in kinds) > 0
    finally:
        worker.stop()


if __name__ == "__main__":
    sys.exit(int(main()))
