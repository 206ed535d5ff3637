"""Run one method on many data sets at once. Each has a thread, and their launches are joined into common ones."""

import collections
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from popjax.execution.runner import Runner, in_own_types
from popjax.random.numerics import at_this_precision

Result = TypeVar("Result")
_AT_ONCE = 64


@dataclass(frozen=True)
class _OwnShare:
    """A task whose every item brings its own copy of what is usually shared."""

    task: Any

    @property
    def compile_fast(self) -> bool:
        return getattr(self.task, "compile_fast", False)

    def __call__(self, nothing: None, shared: Any, *item: Any) -> Any:
        return self.task(shared, *item)


class _Request(NamedTuple):
    items: Any
    result: Future[Any]


class _Meeting:
    """Holds each member's request until all that are at work have made one, and then launches like ones together."""

    def __init__(self, runner: Runner, members: int) -> None:
        self.runner, self.members, self.lock = runner, members, threading.Lock()
        self.waiting: dict[Any, list[_Request]] = collections.defaultdict(list)

    def ask(self, task: Any, items: Any, batch: int) -> Any:
        leaves, structure = jax.tree.flatten(items)
        with self.lock:
            request = _Request(items, Future())
            self.waiting[task, batch, structure, *((x.shape[1:], x.dtype) for x in leaves)].append(request)
            self._launch_if_all_wait()
        return request.result.result()

    def leave(self) -> None:
        with self.lock:
            self.members -= 1
            self._launch_if_all_wait()

    def _launch_if_all_wait(self) -> None:
        if not self.waiting or sum(map(len, self.waiting.values())) < self.members:
            return
        # The commonest request goes first, so that members who are ahead wait for the others to catch up.
        key = max(self.waiting, key=lambda key: len(self.waiting[key]))
        (task, batch, *_), requests = key, self.waiting.pop(key)
        try:
            items = jax.tree.map(lambda *parts: np.concatenate(parts), *(request.items for request in requests))
            results = self.runner.map(task, None, items, max(self.runner.batch_for(1, batch), batch))
        except BaseException as error:  # each member raises it in its own thread
            for request in requests:
                request.result.set_exception(error)
            return
        ends = np.cumsum([0, *(len(jax.tree.leaves(request.items)[0]) for request in requests)])
        for request, first, last in zip(requests, ends, ends[1:], strict=False):
            request.result.set_result(jax.tree.map(lambda x, rows=slice(first, last): x[rows], results))


class _Member(Runner):
    """Asks for as little as a CPU would, since the other members fill the launch."""

    def __init__(self, meeting: _Meeting) -> None:
        super().__init__()
        self.meeting, self.accelerated, self.least_blocks = meeting, False, 2

    def map(
        self,
        task: Any,
        shared: Any,
        items: Sequence[Any],
        batch: int,
        trim: Any = lambda results: results,
        least: int | None = None,
    ) -> Any:
        count, started = len(jax.tree.leaves(items)[0]), time.perf_counter()
        copies = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), in_own_types(shared))
        results = self.meeting.ask(_OwnShare(task), (copies, *in_own_types(tuple(items))), batch)
        self.seconds = time.perf_counter() - started
        return trim(results)

    def prepare(self, task: Any, shared: Any, items: Sequence[Any], batch: int) -> None:
        pass


def side_by_side(jobs: Sequence[Callable[[Runner], Result]], runner: Runner, joined: bool) -> list[Result]:
    """Each job's result, given a runner of its own. Unless launches are `joined`, each core takes whole jobs."""
    done, stopping = collections.Counter[str](), threading.Event()

    @at_this_precision
    def run(job: Callable[[Runner], Result], own: Runner) -> Result:
        own.progress = check
        try:
            return job(own)
        finally:
            done.update(jobs=1)
            runner.progress("Fitting the data sets", done["jobs"] / len(jobs))
            if isinstance(own, _Member):
                own.meeting.leave()

    def check(stage: str, share: float) -> None:
        if stopping.is_set():
            raise InterruptedError

    def alone() -> Runner:
        own = Runner(runner.devices)
        own.threads = own.least_blocks = 1
        return own

    results: list[Result] = []
    size = _AT_ONCE * runner.shards if joined else len(jobs)
    for first in range(0, len(jobs), size):
        part = jobs[first : first + size]
        meeting = _Meeting(runner, len(part))
        with ThreadPoolExecutor(len(part) if joined else runner.threads) as pool:
            try:
                results += pool.map(run, part, [_Member(meeting) if joined else alone() for _ in part])
            except BaseException:  # such as Ctrl-C
                stopping.set()
                raise
    return results
