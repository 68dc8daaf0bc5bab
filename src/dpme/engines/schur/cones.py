"""The first stage's cones, in one state of `kernel/cones.py` whose lanes are all alike."""

import ctypes

from dpme.engines.kernel import cones as kernel
from dpme.engines.kernel.lanes import WIDTH
from dpme.engines.kernel.workspace import aligned
from dpme.model.cones import Cone
from dpme.model.fields import Array

_Steps = ctypes.CFUNCTYPE(ctypes.c_ssize_t, ctypes.c_ssize_t, ctypes.c_void_p, ctypes.c_void_p)


class Cones:
    def __init__(self, cones: tuple[Cone, ...], reach: float, price: float) -> None:
        """Start on the central path, with s and z of about these sizes."""
        self.shapes = shapes = kernel.shapes_of(cones)
        self._steps, self._memory = _Steps(kernel.compiled().address), aligned(shapes.lanes)
        self._lanes, self._pending = self._memory.reshape(-1, WIDTH), 0.0
        self._field("s")[:] = reach * shapes.centre[:, None]
        self._field("z")[:] = price * shapes.centre[:, None]
        self.s, self.z = self._field("s")[:, 0], self._field("z")[:, 0]

    def linearise(self) -> Array:
        """Take the pending step. Return the entries of H at `shapes.pairs`."""
        self._run(kernel.SCALE, self._pending)
        return self._lanes[self.shapes.place("H") :, 0]

    def correct(self, target: float, share: float) -> Array:
        """Return the correction."""
        self._lanes[kernel.TARGET] = target
        self._run(kernel.CORRECT, share)
        return self._field("correction")[:, 0]

    def direction(self, dz: Array, longest: float) -> float:
        """Complete the step. Return about the longest length, up to a limit, that stays inside."""
        self._field("dz")[:] = dz[:, None]
        self._run(kernel.DIRECTION, min(longest, kernel.LONGEST))
        return float(self._lanes[kernel.LENGTH, 0])

    def advance(self, length: float) -> None:
        self._pending = length

    def _field(self, name: str) -> Array:
        return self._lanes[self.shapes.place(name) :][: len(self.shapes.centre)]

    def _run(self, task: int, length: float) -> None:
        self._lanes[kernel.LENGTH] = length
        self._steps(task, self.shapes.table.ctypes.data, self._memory.ctypes.data)
