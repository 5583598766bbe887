"""Where a study runs: on this machine's cores or GPUs, or on a Dask cluster."""

import dataclasses
import functools
import os
import secrets
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

from jaxtyping import PyTree

from mpoxjax.core.support.checks import whole_number
from mpoxjax.core.support.errors import InputError
from mpoxjax.ensemble.execution.job import Job
from mpoxjax.ensemble.execution.workers import (
    Hardware,
    Threads,
    Workers,
    map_on_threads,
)
from mpoxjax.ensemble.storage.checkpoint import Folder

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Resources:
    """Where a study runs, and where its work is stored.

    Work runs on CPUs unless it is `accelerated`. Nothing else here changes a result,
    and that changes only its rounding.
    """

    workers: int | None = None
    client: "Client | None" = None
    progress: bool | None = None
    checkpoint: Folder | None = None
    accelerated: bool = False  # whether to use the GPUs, if there are any

    def __post_init__(self) -> None:
        if self.client is not None and not hasattr(self.client, "nthreads"):
            raise InputError(
                f"client = {self.client!r} is not valid. Give a "
                "dask.distributed.Client."
            )
        if self.workers is not None:
            workers = whole_number("workers", self.workers, 1)
            object.__setattr__(self, "workers", workers)
        if self.checkpoint is not None and not _is_path(self.checkpoint):
            raise InputError(
                f"checkpoint = {self.checkpoint!r} is not valid. Give the path of a "
                "folder."
            )

    def on_accelerators(self) -> "Resources":
        """Return the resources for wide work, such as paths and particles."""
        return dataclasses.replace(self, accelerated=True)

    def on_cpus(self) -> "Resources":
        """Return the resources for a pilot, whose choices must not depend on a GPU."""
        return dataclasses.replace(self, accelerated=False)

    def start(self, job: Job, slices: int) -> Workers:
        """Return workers that hold the job. It has this many slices of paths."""
        if self.client is None:
            return Threads(job, Hardware.of(self.accelerated), self.workers, slices)
        from mpoxjax.ensemble.execution.cluster import Cluster  # Dask is optional

        return Cluster(job, self.client, self.workers, self.accelerated)

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """Return `work(item)` for each item, as NumPy arrays. Each is one task.

        A cluster is sent `work` and the items, so they must not hold these resources.
        Each call sends a new copy, so whatever `work` compiles must be cached by value:
        by a model's `Structure`, or else by `CompiledOnce`.
        """
        if self.client is None:
            return map_on_threads(work, items, self.workers, self.accelerated)
        from mpoxjax.ensemble.execution.cluster import map_on_cluster

        return map_on_cluster(work, items, self.client, self.workers, self.accelerated)

    def has_gpus(self) -> bool:
        """Return whether its work takes the kernels of a GPU. A cluster is asked."""
        if self.client is None:
            return Hardware.of(self.accelerated).gpu
        from mpoxjax.ensemble.execution.cluster import wait_for_worker

        return wait_for_worker(self.client, self.accelerated)

    @property
    def tasks_at_once(self) -> int:
        """The number of tasks that can run side by side."""
        if self.client is None:
            return Hardware.of(self.accelerated).workers(self.workers)
        available = max(1, sum(self.client.nthreads().values()))
        return min(available, self.workers or available)


def _is_path(folder: object) -> bool:
    return isinstance(folder, str | os.PathLike) and bool(os.fspath(folder))


@dataclass(frozen=True)
class CompiledOnce:
    """Acts as `compiler(function)`, and is compiled once in each process.

    JAX knows a function by its address, so a worker would compile every copy that it
    is sent. These copies are equal, since they share a random name.
    """

    compiler: Callable[..., Callable[..., PyTree]] = field(compare=False)
    function: Callable[..., PyTree] = field(compare=False)
    name: str = field(default_factory=secrets.token_hex)

    def __call__(self, *arguments: PyTree) -> PyTree:
        with _looking_up:  # threads that start together must share one entry
            compiled = _compiled(self)
        return compiled(*arguments)


_looking_up = threading.Lock()


@functools.lru_cache(maxsize=16)
def _compiled(copy: CompiledOnce) -> Callable[..., PyTree]:
    return copy.compiler(copy.function)
