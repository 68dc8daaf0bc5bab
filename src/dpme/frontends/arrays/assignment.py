"""Refuse assignments that look as if they changed a problem, but would not."""

from collections.abc import Collection

from dpme.errors import ModelError
from dpme.frontends.arrays.arguments import FIRST_AXES, SECOND_AXES

# The arguments of every form, and what they are often called instead. Any other attribute is the
# user's own note on the object.
_DATA = {
    name.lower()
    for name in (
        *(*FIRST_AXES, *SECOND_AXES),
        *("first", "scenarios", "start", "offset", "sign", "share", "risk"),
        *("first_stage", "second_stage", "first_variables", "second", "scenario", "sampler"),
        *("probs", "probability", "probabilities", "x0", "integers", "across"),
    )
}


def require_assignable(owner: object, name: str, own: Collection[str], advice: str = "") -> None:
    """`own` are the attributes that the owner reads again whenever it is used."""
    is_subclass = not type(owner).__module__.startswith("dpme.")  # which may read it itself
    if name.lower() in _DATA and name not in own and not is_subclass:
        advice = advice or f"Its data is {', '.join(own)}."
        raise ModelError(
            f"Assigning to {name} would not change this {type(owner).__name__}. {advice}"
        )
