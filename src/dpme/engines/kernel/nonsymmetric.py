"""Exponential and power cones. A vector is a tuple of three lanes.

With `power` 0 the cone is s1 exp(s0 / s1) <= s2. Otherwise it is s0^a s1^b >= |s2|, where a is
`power` and b is 1 - a. The dual cone's barrier is

    f(z) = -log psi(z) - sum_i k_i log |z_i|,

    psi = z1 - z0 - z0 log(z2 / -z0)            k = (1, 0, 1)
    psi = (z0 / a)^2a (z1 / b)^2b - z2^2        k = (b, a, 0).
"""

from typing import Any, NamedTuple

from dpme.engines.kernel.elementary import exp, log
from dpme.engines.kernel.lanes import full, if_less, larger, root
from dpme.engines.kernel.workspace import step

_ROUNDING = 1e-15
_OFF_CENTRE = 1e-8
"""Nearer to the central path than this, the barrier's own Hessian is the scaling."""
_NEWTON_STEPS = 5


class _Barrier(NamedTuple):
    """What f's derivatives at one z are made of."""

    power: float
    psi: Any
    g: Any  # psi' / psi
    inverse: Any  # 1 / z, or 0 where k is
    k_by_z: Any
    term: Any  # -z0 / z2 in an exponential cone, and psi's first term in a power cone


@step
def _dot(u: Any, v: Any) -> Any:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@step
def _times(u: Any, v: Any) -> Any:
    return u[0] * v[0], u[1] * v[1], u[2] * v[2]


@step
def _scaled(a: Any, u: Any) -> Any:
    return a * u[0], a * u[1], a * u[2]


@step
def _plus(u: Any, a: Any, v: Any) -> Any:
    return u[0] + a * v[0], u[1] + a * v[1], u[2] + a * v[2]


@step
def _squared_mean(a: float, first: Any, second: Any) -> Any:
    return second * second * exp(2 * a * log(first / second))


@step
def margin(power: float, s: Any, z: Any) -> Any:
    """Positive where s and z are both inside their cones. A logarithm's NaN counts as outside."""
    if power:
        primal = _squared_mean(power, s[0], s[1]) - s[2] * s[2]
        dual = _squared_mean(power, z[0] / power, z[1] / (1 - power)) - z[2] * z[2]
        positive = z[1]
    else:
        primal = s[1] * log(s[2] / s[1]) - s[0]
        dual, positive = z[1] - z[0] * (1.0 + log(-1.0 * z[2] / z[0])), z[2]
    return if_less(0.0, s[1], if_less(0.0, positive, if_less(0.0, dual, primal, 0.0), 0.0), 0.0)


@step
def _barrier(power: float, z: Any) -> _Barrier:
    zero = full(0.0)
    if power:
        a, b, inverse = power, 1 - power, (1.0 / z[0], 1.0 / z[1], zero)
        term, k_by_z = _squared_mean(a, z[0] / a, z[1] / b), (b * inverse[0], a * inverse[1], zero)
        psi = term - z[2] * z[2]
        slope = 2 * a * term * inverse[0], 2 * b * term * inverse[1], -2.0 * z[2]
    else:
        inverse = k_by_z = 1.0 / z[0], zero, 1.0 / z[2]
        term = -1.0 * z[0] * inverse[2]
        slope = log(term), full(1.0), term
        psi = z[1] - z[0] * (1.0 - slope[0])
    return _Barrier(power, psi, _scaled(1.0 / psi, slope), inverse, k_by_z, term)


@step
def _second(f: _Barrier, u: Any) -> Any:
    """psi'' u"""
    r = _times(u, f.inverse)
    if f.power:
        a, b = 2 * f.power, 2 - 2 * f.power
        rate = a * r[0] + b * r[1]
        first, second = a * f.inverse[0] * (rate - r[0]), b * f.inverse[1] * (rate - r[1])
        return f.term * first, f.term * second, -2.0 * u[2]
    return r[0] - r[2], full(0.0), f.term * (r[0] - r[2])


@step
def _third(f: _Barrier, u: Any, v: Any) -> Any:
    """psi'''[u, v]"""
    u, v, zero = _times(u, f.inverse), _times(v, f.inverse), full(0.0)
    uv = _times(u, v)
    if f.power:
        p = full(2 * f.power), full(2 - 2 * f.power), zero
        pu, pv = _dot(p, u), _dot(p, v)
        shared = pu * pv - _dot(p, uv)
        own = _plus(_plus((shared, shared, shared), -1.0 * pv, u), -1.0 * pu, v)
        return _scaled(f.term, _times(_times(p, f.inverse), _plus(own, full(2.0), uv)))
    return uv[2] - uv[0], zero, f.term * (2.0 * uv[2] - u[0] * v[2] - u[2] * v[0])


@step
def _hessian_times(f: _Barrier, u: Any) -> Any:
    own = _plus(_times(_times(f.k_by_z, f.inverse), u), _dot(f.g, u), f.g)
    return _plus(own, -1.0 / f.psi, _second(f, u))


@step
def _hessian(f: _Barrier) -> Any:
    one, zero = full(1.0), full(0.0)
    first, second = _hessian_times(f, (one, zero, zero)), _hessian_times(f, (zero, one, zero))
    return first, second, _hessian_times(f, (zero, zero, one))


@step
def _solve(H: Any, r: Any) -> Any:
    """H^-1 r, by L D L'."""
    a, b = H[1][0] / H[0][0], H[2][0] / H[0][0]
    second = larger(H[1][1] - a * H[1][0], _ROUNDING * H[1][1])
    c = (H[2][1] - b * H[1][0]) / second
    third = larger(H[2][2] - b * H[2][0] - c * c * second, _ROUNDING * H[2][2])
    middle = r[1] - a * r[0]
    last = (r[2] - b * r[0] - c * middle) / third
    middle = middle / second - c * last
    return r[0] / H[0][0] - a * middle - b * last, middle, last


@step
def _exponential_shadow_of(s: Any) -> Any:
    """The z whose shadow is s, by Newton's method on b + log(1 + b) = room, from below."""
    room = log(s[2] / s[1]) - s[0] / s[1]
    b = 0.5 * room
    for _ in range(_NEWTON_STEPS):
        b += (room - b - log(1.0 + b)) * (1.0 + b) / (2.0 + b)
    first = -1.0 / (b * s[1])
    return first, 1.0 / s[1] + first * (1.0 - s[0] / s[1] - b), (1.0 + 1.0 / b) / s[2]


@step
def _power_shadow_of(a: float, s: Any) -> Any:
    """With t = term / psi at that z, it is a fixed point of a quadratic equation for t."""
    b, own = 1 - a, _squared_mean(a, s[0], s[1])
    ratio = bound = t = mean = s[2] * s[2] / own
    for _ in range(_NEWTON_STEPS):
        t = (1.0 + bound + root(1.0 + 3.0 * bound)) / (2.0 - 2.0 * bound)
        mean = _squared_mean(a, 2.0 * t + b / a, 2.0 * t + a / b)
        bound = ratio * mean / ((2.0 * t + 1.0) * (2.0 * t + 1.0))
    return (2 * a * t + b) / s[0], (2 * b * t + a) / s[1], -0.5 * s[2] * mean / (own * t)


@step
def scale(power: float, s: Any, z: Any, H: Any, at: int) -> None:
    """Write the upper triangle of Dahl and Andersen's scaling, from H[at] on."""
    f, mu = _barrier(power, z), _dot(s, z) / 3.0
    hessian, other = _hessian(f), _power_shadow_of(power, s) if power else _exponential_shadow_of(s)
    ds, dz = _plus(s, -1.0 * mu, _plus(f.g, full(1.0), f.k_by_z)), _plus(z, -1.0 * mu, other)
    off = _dot(ds, dz)
    axis = (
        z[1] * other[2] - z[2] * other[1],
        z[2] * other[0] - z[0] * other[2],
        z[0] * other[1] - z[1] * other[0],
    )
    of_s, of_ds, of_axis = 1.0 / (3.0 * mu), 1.0 / off, mu / _dot(axis, _solve(hessian, axis))
    for i in range(3):
        row = _plus(_plus(_scaled(of_s * s[i], s), of_ds * ds[i], ds), of_axis * axis[i], axis)
        for j in range(i, 3):
            H[at] = if_less(_OFF_CENTRE * mu, off, row[j], mu * hessian[i][j])
            at += 1


@step
def shadow_and_second_order(power: float, z: Any, ds: Any, dz: Any) -> Any:
    """-f'(z), and -f'''[dz, f''^-1 ds] / 2, which is ds * dz / z for a bound."""
    f = _barrier(power, z)
    u, v = dz, _solve(_hessian(f), ds)
    gu, gv, curved_u = _dot(f.g, u), _dot(f.g, v), _second(f, u)
    of_psi = _plus(_plus(_third(f, u, v), -1.0 * gv, curved_u), -1.0 * gu, _second(f, v))
    of_psi = _plus(of_psi, 2.0 * gu * gv * f.psi - _dot(curved_u, v), f.g)
    of_k = _times(f.k_by_z, _times(_times(u, f.inverse), _times(v, f.inverse)))
    return _plus(f.g, full(1.0), f.k_by_z), _plus(of_k, 0.5 / f.psi, of_psi)
