"""One batch of programs. Private: the public names are those that `dpme` exports."""


def compile_kernel() -> None:
    """Load the kernel, compiling it into Numba's disk cache if it is not there."""
    from dpme.engines.kernel.engine import compiled

    compiled()


def compile_passes(conic: bool) -> None:
    """The same for the passes of the Schur-complement method."""
    from dpme.engines.kernel import cones, passes

    passes.compiled()
    if conic:
        cones.compiled()


def compile_everything() -> None:
    compile_kernel()
    compile_passes(conic=True)
