"""Connections that follow a Sentinel's master, for the store and the broker alike.

redis-py's own stay with a deposed master until it is made a replica, seconds later, and all they write there is lost.
"""

import time
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from orgaq._store.address import Address

#: Seconds for which the sentinels' answer is trusted.
FRESH = 0.25
_TIMEOUT = 1.0


class Master:
    def __init__(self, address: Address) -> None:
        self._address = address
        self._sentinels = list(address.hosts)
        self._known: tuple[str, int] | None = None
        self._ask_at = 0.0

    def locate(self) -> tuple[str, int]:
        """While no sentinel answers, the master is taken to be where it was."""
        if self._known is None:
            self._known = self._ask_in_turn()
        elif time.monotonic() >= self._ask_at:
            # Other threads go on meanwhile. A lock would not survive a fork.
            self._ask_at = time.monotonic() + 5 * _TIMEOUT * len(self._sentinels)
            try:
                self._known = self._ask_in_turn()
            except redis.RedisError:
                return self._known
            self._ask_at = time.monotonic() + FRESH
        return self._known

    def _ask_in_turn(self) -> tuple[str, int]:
        faults = []
        for sentinel in self._sentinels:
            try:
                found = self._ask(*sentinel)
            except (redis.AuthenticationError, redis.ResponseError) as error:
                faults.append(f"a sentinel refused, so check sentinel_password in the URL: {error}")
            except redis.RedisError as error:
                faults.append(str(error))
            else:
                if found:
                    self._sentinels = [sentinel, *(other for other in self._sentinels if other != sentinel)]
                    return found[0], int(found[1])
                faults.append(f"a sentinel knows no master named {self._address.master!r}")
        raise redis.ConnectionError("; ".join(fault.rstrip(".") for fault in dict.fromkeys(faults)))

    def _ask(self, host: str, port: int) -> Any:
        kind: Any = redis.SSLConnection if self._address.tls else redis.Connection
        line = kind(
            host=host,
            port=port,
            protocol=2,
            decode_responses=True,
            socket_timeout=_TIMEOUT,
            socket_connect_timeout=_TIMEOUT,
            retry=Retry(NoBackoff(), 0),
            **self._address.sentinel_login,
            **self._address.tls,
        )
        try:
            line.send_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._address.master)
            return line.read_response()
        finally:
            line.disconnect()


def following(address: Address) -> Any:
    """A class of redis-py connections to whichever server is the master."""
    master = Master(address)
    base: Any = redis.SSLConnection if address.tls else redis.Connection

    class Following(base):  # type: ignore[misc]
        def _connect(self) -> Any:
            self.host, self.port = master.locate()
            return super()._connect()

        def send_packed_command(self, *arguments: Any, **options: Any) -> None:
            if self.is_connected and master.locate() != (self.host, self.port):
                self.disconnect()
                raise redis.ConnectionError("The sentinels have chosen another master")
            super().send_packed_command(*arguments, **options)

    return Following
