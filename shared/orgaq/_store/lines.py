"""Connections kept for scripts. Going past redis-py's client and pool takes a fifth off a job's own cost."""

import os
import queue
from collections.abc import Sequence
from typing import Any

import redis

MOST_LINES = 64


class Lines:
    def __init__(self, pool: redis.ConnectionPool) -> None:
        self._pool = pool
        self._start_afresh()

    def send(self, command: Sequence[Any]) -> Any:
        """The command may be sent twice."""
        if self._pid != os.getpid():
            self._start_afresh()
        line = self._take()
        try:
            if line.is_connected:
                try:
                    return _exchange(line, command)
                except redis.ConnectionError:
                    pass  # It may only have gone stale while idle.
            line.connect()
            return _exchange(line, command)
        finally:
            self._idle.put(line)

    def close(self) -> None:
        for line in self._all:
            line.disconnect()

    def _start_afresh(self) -> None:
        self._pid = os.getpid()
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._all: list[Any] = []

    def _take(self) -> Any:
        try:
            return self._idle.get(block=len(self._all) >= MOST_LINES)
        except queue.Empty:
            line = self._pool.connection_class(**self._pool.connection_kwargs)
            self._all.append(line)
            return line


def _exchange(line: Any, command: Sequence[Any]) -> Any:
    try:
        line.send_command(*command, check_health=False)
        return line.read_response()
    except redis.ResponseError as error:
        if isinstance(error, redis.ReadOnlyError):  # A failover has made this server a replica.
            line.disconnect()
        raise
    except BaseException:
        # A reply may still be on its way, and the next user of this line must not take it for its own.
        line.disconnect()
        raise
