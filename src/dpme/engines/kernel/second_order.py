"""Second-order cones, whose rows run from `first` to `end`.

With J = diag(1, -1, ..., -1), the dual cone's barrier is f(z) = -log z'Jz.
"""

from typing import Any

from dpme.engines.kernel.lanes import full, if_less, root
from dpme.engines.kernel.workspace import step


@step
def _products(u: Any, v: Any, first: int, end: int) -> tuple[Any, Any]:
    """u'v and u'Jv"""
    rest = full(0.0)
    for i in range(first + 1, end):
        rest += u[i] * v[i]
    return u[first] * v[first] + rest, u[first] * v[first] - rest


@step
def margin(u: Any, du: Any, length: Any, first: int, end: int) -> Any:
    """Positive where u + length * du is inside the cone."""
    head = u[first] + length * du[first]
    room = head * head
    for i in range(first + 1, end):
        moved = u[i] + length * du[i]
        room -= moved * moved
    return if_less(0.0, head, room, 0.0)


@step
def scale(s: Any, z: Any, first: int, end: int, H: Any, at: int) -> None:
    """Write the upper triangle of Nesterov and Todd's scaling, eta (w w' - J), from H[at] on."""
    of_s = 1.0 / root(_products(s, s, first, end)[1])
    of_z = 1.0 / root(_products(z, z, first, end)[1])
    eta = of_z / of_s
    factor = eta / (1.0 + _products(s, z, first, end)[0] * of_s * of_z)
    for i in range(first, end):
        sign = 1.0 if i == first else -1.0
        w = of_s * s[i] + sign * of_z * z[i]
        H[at] = factor * w * w - sign * eta
        for j in range(i + 1, end):
            H[at + j - i] = factor * w * (of_s * s[j] - of_z * z[j])
        at += end - i


@step
def write_corrector_terms(
    z: Any, ds: Any, dz: Any, first: int, end: int, shadow: Any, second_order: Any
) -> None:
    """-f'(z), and -f'''[dz, f''^-1 ds] / 2."""
    inverse = 1.0 / _products(z, z, first, end)[1]
    of_z, of_dz = _products(dz, ds, first, end)[0], _products(z, ds, first, end)[0]
    of_ds = _products(z, dz, first, end)[1]
    for i in range(first, end):
        sign = 1.0 if i == first else -1.0
        shadow[i] = 2 * sign * inverse * z[i]
        second_order[i] = inverse * (sign * (of_z * z[i] - of_dz * dz[i]) + of_ds * ds[i])
