"""One batch of programs. Private: the public names are those that `dpme` exports."""


def compile_kernel() -> None:
    """Load the kernel, compiling it into Numba's disk cache if it is not there."""
    from dpme.engines.kernel.engine import compiled

    compiled()


def compile_everything() -> None:
    """The same, for the passes of the whole-problem solver too."""
    from dpme.engines.kernel.passes import compiled

    compile_kernel()
    compiled()
