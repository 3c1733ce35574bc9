"""One task on one device, in a process of its own: ``python -m jax_utmost.benchmark.part``.

It reads an `Order` from its argument, and prints a line of JSON for each size of batch as it goes.
"""

import json
import statistics
import sys
import time
import warnings

import numpy as np

from jax_utmost.benchmark.report import Order, Timing
from jax_utmost.benchmark.tasks import JOBS

# So many scenarios' answers are compared with the CPU's.
COMPARED = 2048
# A batch is repeated up to so many times, or until it has had so many seconds.
REPEATS, SECONDS = 5, 1.0


def _timed(order: Order, scenarios: int) -> Timing:
    with (
        JOBS[order.task](scenarios, order.device, order.fused) as job,
        warnings.catch_warnings(record=True, action="default") as heard,
    ):
        times: list[float] = []
        while len(times) <= REPEATS and sum(times[1:]) < SECONDS:
            began = time.perf_counter()
            answers = job()
            times.append(time.perf_counter() - began)
        sizes = answers()
    seconds = statistics.median(times[1:])
    return Timing(
        scenarios=scenarios,
        rate=scenarios / seconds,
        compile_seconds=max(times[0] - seconds, 0),
        sound=bool(np.isfinite(sizes).all()),
        sizes=sizes[:COMPARED].tolist(),
        notes=[str(each.message) for each in heard or ()],
    )


def main(order: Order) -> None:
    deadline = time.monotonic() + order.seconds
    for scenarios in order.batches:
        print(json.dumps(_timed(order, scenarios)._asdict()), flush=True)
        if time.monotonic() > deadline:
            break


if __name__ == "__main__":
    main(Order(*json.loads(sys.argv[1])))
