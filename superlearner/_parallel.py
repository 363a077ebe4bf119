"""Run jobs through joblib, one numerical thread each, with an optional progress bar."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

_SHOW_PROGRESS = ContextVar("show_progress", default=False)


@contextmanager
def show_progress(enabled: bool = True) -> Iterator[None]:
    """Within this context, fits that last over two seconds show a bar on standard error.

    Parameters
    ----------
    enabled : bool

    Examples
    --------
    >>> from superlearner import SuperLearnerRegressor
    >>> with show_progress():
    ...     _ = SuperLearnerRegressor(["mean", "glm"], cv=2).fit([[0], [1], [2], [3]], [0, 1, 2, 3])
    """
    token = _SHOW_PROGRESS.set(enabled)
    try:
        yield
    finally:
        _SHOW_PROGRESS.reset(token)


def one_thread() -> AbstractContextManager[Any]:
    """Hold BLAS and OpenMP to one thread, so that results do not depend on the number of cores."""
    return _controller(len(sys.modules)).limit(limits=1)


@functools.lru_cache(maxsize=1)
def _controller(n_modules: int) -> ThreadpoolController:
    """Finding the thread pools is slow, and only an import can add one."""
    return ThreadpoolController()


def run_jobs(jobs: Sequence[Callable[[], Any]], n_jobs: int | None, label: str) -> Iterator[Any]:
    """Yield the jobs' results in order.

    Threads are preferred: the learners release the interpreter lock, and threads start at once and share
    the data. `joblib.parallel_config` overrides that, with processes or a Dask cluster.
    """
    parallel = Parallel(n_jobs=n_jobs, prefer="threads", return_as="generator")
    with one_thread():
        results = parallel(delayed(_run)(job) for job in jobs)
        if _SHOW_PROGRESS.get():
            interval = 0.2 if sys.stderr.isatty() else 10
            results = tqdm(results, desc=label, total=len(jobs), unit="job", delay=2, mininterval=interval)
        yield from results


def _run(job: Callable[[], Any]) -> Any:
    with one_thread():  # OpenMP's limit belongs to the calling thread, so each worker sets its own
        return job()
