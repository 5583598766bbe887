"""A process that does what it is asked, and is replaced if it fails or hangs.

A process keeps the platform that it starts with, and one bad launch spoils its GPU for
good. So the benchmark's own process computes nothing.
"""

import multiprocessing
import os
import time
import traceback
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection
from typing import Any
from unittest import mock


class Failure(Exception):
    """The work raised an error, ended its process, or took too long."""


class Process:
    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = environment
        self._process: multiprocessing.process.BaseProcess | None = None
        self._is_busy = False

    def start(self, function: Callable, *arguments: object) -> None:
        """Begin to call the function."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, other_end = context.Pipe()
            self._process = context.Process(target=_serve, args=[other_end])
            with mock.patch.dict(os.environ, self._environment):
                self._process.start()
            other_end.close()
        self._pipe.send((function, arguments))
        self._is_busy = True

    def result(self, deadline: float) -> Any:
        """Return what the call returns, if it does so by this `time.monotonic`."""
        try:
            if not self._pipe.poll(max(0, deadline - time.monotonic())):
                raise Failure("It ran out of time.")
            result = self._pipe.recv()
        except (EOFError, OSError):
            raise Failure("Its process died.") from None
        if isinstance(result, Failure):
            raise result
        self._is_busy = False
        return result

    def call(self, deadline: float, function: Callable, *arguments: object) -> Any:
        self.start(function, *arguments)
        return self.result(deadline)

    def close_if_busy(self) -> None:
        """End it if its last call failed or is under way."""
        if self._is_busy:
            self.close()

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
        self._process = None
        self._is_busy = False


def _serve(pipe: Connection) -> None:
    while True:
        try:
            function, arguments = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send(function(*arguments))
        except Exception:
            pipe.send(Failure(traceback.format_exc(limit=-4)))
