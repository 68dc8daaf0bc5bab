"""The geometry of each kind of cone, for many cones at once. Arrays are (size, cones, S).

A slack s lies in the cone and its multiplier z in the dual cone, whose barrier is

    f(z) = -log psi(z) - sum_i k_i log |z_i|.

On the central path s is mu times the shadow of z, which is -f'(z). A scaling H has H z = s. That
of second-order cones is Nesterov and Todd's, and that of the others is Dahl and Andersen's.
"""

from abc import ABC, abstractmethod

import numpy as np

from dpme.model.fields import Array, Mask

_ROUNDING = 1e-15
_OFF_CENTRE = 1e-8
"""Nearer to the central path than this, the barrier's own Hessian is the scaling."""
_NEWTON_STEPS = 5


def dot(a: Array, b: Array) -> Array:
    return np.asarray((a * b).sum(axis=0))


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b


class Barrier(ABC):
    degree: int
    centre: Array
    """A point that is its own shadow, as (size, cones or 1, 1)."""
    _k: Array | float = 0.0

    @abstractmethod
    def holds(self, s: Array, z: Array) -> Mask:
        """Whether both are inside their cones."""

    def scale(self, s: Array, z: Array) -> Array:
        """Work at this point from now on. Return the scaling, as (size, size, cones, S)."""
        self._z, (self._psi, self._slope) = z, self._value(z)
        self._inverse = np.divide(1, z, out=np.zeros_like(z), where=np.asarray(self._k) != 0)
        self.shadow = self._slope / self._psi + self._k * self._inverse
        return self._scaling(s, z)

    def second_order(self, ds: Array, dz: Array) -> Array:
        """-f'''[dz, f''^-1 ds] / 2, which is ds * dz / z for a bound."""
        u, v, g, psi = dz, self._solve(ds), self._slope, self._psi
        gu, gv, curved_u, curved_v = (
            dot(g, u) / psi,
            dot(g, v) / psi,
            self._second(u),
            self._second(v),
        )
        mixed = curved_u * gv + curved_v * gu + g * (dot(curved_u, v) / psi - 2 * gu * gv)
        return (self._third(u, v) - mixed) / (2 * psi) + self._k * u * v * self._inverse**3

    @abstractmethod
    def _value(self, z: Array) -> tuple[Array, Array]:
        """psi and its gradient."""

    @abstractmethod
    def _second(self, u: Array) -> Array:
        """psi'' u"""

    @abstractmethod
    def _third(self, u: Array, v: Array) -> Array | float:
        """psi'''[u, v]"""

    @abstractmethod
    def _solve(self, r: Array) -> Array:
        """f''^-1 r"""

    @abstractmethod
    def _scaling(self, s: Array, z: Array) -> Array: ...


class SecondOrder(Barrier):
    degree = 2

    def __init__(self, size: int) -> None:
        self._J = np.append(1.0, -np.ones(size - 1))[:, None, None]
        self.centre = np.sqrt(2) * (self._J > 0)

    def holds(self, s: Array, z: Array) -> Mask:
        return (s[0] > 0) & (z[0] > 0) & (dot(s, self._J * s) > 0) & (dot(z, self._J * z) > 0)

    def _value(self, z: Array) -> tuple[Array, Array]:
        return dot(z, self._J * z), 2 * self._J * z

    def _second(self, u: Array) -> Array:
        return 2 * self._J * u

    def _third(self, u: Array, v: Array) -> float:
        return 0.0

    def _solve(self, r: Array) -> Array:
        return self._z * dot(self._z, r) - self._psi / 2 * self._J * r

    def _scaling(self, s: Array, z: Array) -> Array:
        of_s, of_z = np.sqrt(dot(s, self._J * s)), np.sqrt(self._psi)
        w = (s / of_s + self._J * z / of_z) / np.sqrt(1 + dot(s, z) / (of_s * of_z))
        return np.asarray(of_s / of_z * (outer(w, w) - np.diag(self._J.ravel())[..., None, None]))


class _Nonsymmetric(Barrier):
    degree = 3

    @abstractmethod
    def _shadow_of(self, s: Array) -> Array:
        """The z whose shadow is s."""

    def _scaling(self, s: Array, z: Array) -> Array:
        eye = np.eye(3)[..., None, None]
        g, curved = self._slope / self._psi, np.array([self._second(axis) for axis in eye])
        hessian = outer(g, g) - curved / self._psi + eye * (self._k * self._inverse**2)
        self._factor(hessian)
        mu, other = dot(s, z) / 3, self._shadow_of(s)
        ds, dz = s - mu * self.shadow, z - mu * other
        off, axis = dot(ds, dz), np.cross(z, other, axis=0)
        both = outer(s, s / (3 * mu)) + outer(ds, ds / off)
        both += outer(axis, axis * (mu / dot(axis, self._solve(axis))))
        return np.where(off > _OFF_CENTRE * mu, both, mu * hessian)

    def _factor(self, H: Array) -> None:
        """L D L' of the Hessian."""
        a, b = H[1, 0] / H[0, 0], H[2, 0] / H[0, 0]
        second = np.maximum(H[1, 1] - a * H[1, 0], _ROUNDING * H[1, 1])
        c = (H[2, 1] - b * H[1, 0]) / second
        third = np.maximum(H[2, 2] - b * H[2, 0] - c * c * second, _ROUNDING * H[2, 2])
        self._lower, self._pivots = (a, b, c), (H[0, 0], second, third)

    def _solve(self, r: Array) -> Array:
        (a, b, c), pivots = self._lower, self._pivots
        middle = r[1] - a * r[0]
        last = (r[2] - b * r[0] - c * middle) / pivots[2]
        middle = middle / pivots[1] - c * last
        return np.array([r[0] / pivots[0] - a * middle - b * last, middle, last])


class Exponential(_Nonsymmetric):
    """s1 exp(s0 / s1) <= s2, with psi = z1 - z0 - z0 log(z2 / -z0)."""

    centre = np.array([-1.051383945, 0.556409619, 1.258967886])[:, None, None]
    _k = np.array([1.0, 0.0, 1.0])[:, None, None]

    def holds(self, s: Array, z: Array) -> Mask:
        primal = (s[1] > 0) & (s[2] > 0) & (s[1] * np.log(s[2] / s[1]) > s[0])
        return primal & (z[0] < 0) & (z[2] > 0) & (z[1] > z[0] * (1 + np.log(z[2] / -z[0])))

    def _value(self, z: Array) -> tuple[Array, Array]:
        log = np.log(z[2] / -z[0])
        return z[1] - z[0] * (1 + log), np.array([-log, np.ones_like(log), -z[0] / z[2]])

    def _second(self, u: Array) -> Array:
        inverse = self._inverse
        change = u[0] * inverse[0] - u[2] * inverse[2]
        return np.array([change, 0 * change, self._slope[2] * change])

    def _third(self, u: Array, v: Array) -> Array:
        u, v = u * self._inverse, v * self._inverse
        first, last = u[2] * v[2] - u[0] * v[0], 2 * u[2] * v[2] - u[0] * v[2] - u[2] * v[0]
        return np.array([first, 0 * first, self._slope[2] * last])

    def _shadow_of(self, s: Array) -> Array:
        """Newton's method on b + log(1 + b) = room, from below."""
        room = np.log(s[2] / s[1]) - s[0] / s[1]
        b = room / 2
        for _ in range(_NEWTON_STEPS):
            b = b + (room - b - np.log1p(b)) * (1 + b) / (2 + b)
        first = -1 / (b * s[1])
        return np.array([first, 1 / s[1] + first * (1 - s[0] / s[1] - b), (1 + 1 / b) / s[2]])


class Power(_Nonsymmetric):
    """s0^a s1^b >= |s2| with a + b = 1, and psi = (z0 / a)^2a (z1 / b)^2b - z2^2."""

    def __init__(self, power: Array) -> None:
        self._a, self._b = a, b = power[:, None], 1 - power[:, None]
        self._k, self._exponents = np.array([b, a, 0 * a]), np.array([2 * a, 2 * b, 0 * a])
        self.centre = np.sqrt([1 + a, 1 + b, 0 * a])

    def holds(self, s: Array, z: Array) -> Mask:
        primal = (s[0] > 0) & (s[1] > 0) & (self._squared_mean(s[0], s[1]) > s[2] ** 2)
        dual = self._squared_mean(z[0] / self._a, z[1] / self._b) > z[2] ** 2
        return primal & dual & (z[0] > 0) & (z[1] > 0)

    def _squared_mean(self, first: Array, second: Array) -> Array:
        return second**2 * np.exp(2 * self._a * np.log(first / second))

    def _value(self, z: Array) -> tuple[Array, Array]:
        self._mean = mean = self._squared_mean(z[0] / self._a, z[1] / self._b)
        return mean - z[2] ** 2, 2 * np.array([self._a * mean / z[0], self._b * mean / z[1], -z[2]])

    def _second(self, u: Array) -> Array:
        rates = self._exponents * self._inverse
        curved = self._mean * rates * (dot(rates, u) - u * self._inverse)
        curved[2] = -2 * u[2]
        return np.asarray(curved)

    def _third(self, u: Array, v: Array) -> Array:
        p, u, v = self._exponents, u * self._inverse, v * self._inverse
        pu, pv = dot(p, u), dot(p, v)
        return (
            self._mean * p * self._inverse * (pu * pv - dot(p, u * v) - u * pv - v * pu + 2 * u * v)
        )

    def _shadow_of(self, s: Array) -> Array:
        """With t = mean / psi at that z, a fixed point of a quadratic equation for t."""
        a, b = self._a, self._b
        ratio = bound = s[2] ** 2 / self._squared_mean(s[0], s[1])
        for _ in range(_NEWTON_STEPS):
            t = (1 + bound + np.sqrt(1 + 3 * bound)) / (2 * (1 - bound))
            mean = self._squared_mean(2 * t + b / a, 2 * t + a / b)
            bound = ratio * mean / (2 * t + 1) ** 2
        mean /= self._squared_mean(s[0], s[1])
        return np.array([(2 * a * t + b) / s[0], (2 * b * t + a) / s[1], -s[2] * mean / (2 * t)])
