"""One search of HiGHS for integers, with the history kept and Ctrl-C heard while it runs."""

import math
import queue
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from dpme.engines.highs import Highs, Status
from dpme.model.fields import Array
from dpme.protocol.context import Context, Halt


@dataclass(frozen=True)
class Progress:
    """In the units of the program that HiGHS has."""

    point: Array | None
    value: float
    bound: float
    nodes: int


def search(
    context: Context, highs: Highs, tell: Callable[[Progress], None], share: float = 1.0
) -> Status:
    """`tell` hears of each better point, and whenever the nodes have doubled.

    HiGHS gets a thread of its own, and that share of the time left.
    """
    stop, news = threading.Event(), queue.SimpleQueue[Progress | None]()
    last = Progress(None, math.inf, -math.inf, 0)

    def hear(now: Any, point: Array | None) -> bool:
        nonlocal last
        if point is not None or now.mip_node_count > 2 * last.nodes:
            figures = now.mip_primal_bound, now.mip_dual_bound, now.mip_node_count
            news.put(last := Progress(last.point if point is None else point, *figures))
        return stop.is_set()

    highs.configure(threads=context.threads, time_limit=share * max(context.seconds_left(), 0))
    highs.listen(hear)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(highs.solve)
        running.add_done_callback(lambda _: news.put(None))
        try:
            while (progress := news.get()) is not None:
                tell(progress)
        except (Halt, KeyboardInterrupt) as halt:
            is_late = isinstance(halt, Halt) and halt.stop == "time_limit"
            return "stopped" if is_late else "interrupted"
        finally:
            stop.set()
    return running.result()


def record(context: Context, x: Array | None, value: float, bound: float, nodes: int) -> None:
    """A row of the history, with the columns of the tree's."""
    size = abs(value + context.model.offset)
    gap = max(value - bound, 0) / size if 0 < size < math.inf else math.inf
    context.record_exact(x, value, bound=bound, gap=gap, nodes=nodes)
