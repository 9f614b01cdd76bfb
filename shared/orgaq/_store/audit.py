"""Journals as bytes, their seals, and the bookkeeping of journal writers."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import count
from typing import TYPE_CHECKING, Any

from orgaq._store.journal import PAGE
from orgaq._store.transition import Transition, no_such_task

if TYPE_CHECKING:
    from redis import Redis

    from orgaq._store.connection import Connection

#: Seconds after which a writer that no coordinator declares is forgotten.
WRITER_MEMORY = 60


class Audit:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def length(self, task_id: str) -> int:
        return int(self._command("LLEN", f"task:{task_id}:journal"))

    def entries(self, task_id: str) -> Iterator[bytes]:
        """Undecoded, since an entry that was tampered with need not be text."""
        for start in count(0, PAGE):
            yield from (page := self._command("LRANGE", f"task:{task_id}:journal", start, start + PAGE - 1))
            if len(page) < PAGE:
                return

    def seal(self, task_id: str) -> bytes | None:
        seal: bytes | None = self._command("GET", f"task:{task_id}:seal")
        if seal is None and not self.length(task_id):
            raise no_such_task(task_id)
        return seal

    def keep_seal(self, tx: Transition, text: str) -> None:
        tx.write("SET", f"task:{tx.task_id}:seal", text)

    def awaits_seal(self, task_id: str) -> bool:
        """Whether a coordinator has yet to act on the task, or to seal it."""
        return any(due is not None for due in self._command("ZMSCORE", "timers", f"task|{task_id}", f"seal|{task_id}"))

    def is_behind(self, lease: float) -> bool:
        """Whether any task's end, seal or write is due or under way."""
        seconds, _ = self._connection.run(lambda redis: redis.time())
        timers = self._command("ZRANGEBYSCORE", "timers", "-inf", seconds + lease + 1, "LIMIT", 0, 1000)
        return any(timer.startswith((b"task|", b"seal|", b"write|")) for timer in timers)

    def declare_writers(self, names: Collection[str]) -> None:
        self._connection.script("declare_writers", names=list(names), memory=WRITER_MEMORY)

    def writers(self) -> list[str]:
        """Those of the whole fleet."""
        return [name.decode() for name in self._command("ZRANGE", "writers", 0, -1)]

    def end_write(self, task_id: str, writer: str, written: int) -> None:
        """Drop the writer's timer if the journal has no more than that, and else make it due."""
        self._connection.script("end_write", task=task_id, writer=writer, written=written)

    def _command(self, name: str, key: str, *arguments: str | float) -> Any:
        def send(redis: Redis) -> Any:
            from redis.client import NEVER_DECODE

            raw = {NEVER_DECODE: True}
            return redis.execute_command(name, self._connection.key(key), *arguments, **raw)  # type: ignore[no-untyped-call]

        return self._connection.run(send)
