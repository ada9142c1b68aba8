"""Run blocks of draws here or on joblib's workers, with a progress bar."""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np

from pymediate.arrays import Array
from pymediate.inference.plan import Plan
from pymediate.progress import counting

# (block number, draws in it) -> (draws, k)
Task = Callable[[int, int], Array]

_unpacked: dict[str, Task] = {}  # a worker's latest task, so that it is unpickled once
_CALLS_PER_WORKER = 8  # in a round


def run_blocks(task: Task, total: int, size: int, plan: Plan, label: str) -> Array:
    """``total`` draws in blocks of ``size``. The result does not depend on the workers."""
    blocks = [
        (number, min(size, total - start)) for number, start in enumerate(range(0, total, size))
    ]
    is_serial = plan.n_jobs == 1 or len(blocks) == 1
    results = (
        (task(*block) for block in blocks) if is_serial else _on_workers(task, blocks, plan.n_jobs)
    )
    finished = []
    # Closing the generator is what stops the workers after Ctrl-C.
    with counting(label, total, plan.progress) as advance, closing(results):
        for result in results:
            finished.append(result)
            advance(len(result))
    return np.vstack(finished)


def _on_workers(
    task: Task, blocks: list[tuple[int, int]], n_jobs: int
) -> Generator[Array, Any, None]:
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    # As one array, the data is memory-mapped once by local workers and scattered once by Dask.
    payload, key = np.frombuffer(pickle.dumps(task, protocol=5), dtype=np.uint8), uuid.uuid4().hex
    calls = (delayed(_run_packed)(key, payload, *block) for block in blocks)
    if get_active_backend()[0].supports_return_generator:
        return Parallel(n_jobs=n_jobs, return_as="generator", max_nbytes="64K")(calls)
    return _in_rounds(calls, n_jobs)


def _in_rounds(calls: Iterator[Any], n_jobs: int) -> Generator[Array, Any, None]:
    """For a backend that returns only when all its calls are done, so that the bar still moves."""
    from joblib import Parallel, effective_n_jobs

    with Parallel(n_jobs=n_jobs, max_nbytes="64K") as parallel:
        while this_round := list(islice(calls, _CALLS_PER_WORKER * effective_n_jobs(n_jobs))):
            yield from parallel(this_round)


def _run_packed(key: str, payload: Array, number: int, size: int) -> Array:
    task = _unpacked.get(key)
    if task is None:
        _unpacked.clear()
        task = _unpacked[key] = pickle.loads(payload.data)
    return task(number, size)
