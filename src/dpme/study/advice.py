"""Messages name the arguments of a single solve. Inside a study, a note names their keys."""

_KEYS = {
    "method=": "solver=",
    "effort=": "solver.effort=",
    "relax_integers=": "instance.relax_integers=",
    "problem.sample(": "samples=",
    "`samples`": "batch_size=",
    **{f"{n}=": f"solver.{n}=" for n in ("tol", "starts", "engine", "max_sweeps", "max_samples")},
}


def in_study_terms(message: str) -> str:
    keys = [key for argument, key in _KEYS.items() if f" {argument}" in message]
    return f"{message} In a study, set {' or '.join(keys)} instead." if keys else message
