"""A kept-alive HTTP connection with one deadline for a whole exchange.

httpx times each read by itself, so a server that sends a byte now and then could hold a call for ever. Here httpcore,
the layer under httpx, gets a network on which every operation has only the time that is left.
"""

import contextlib
import socket
import ssl
import time
from collections.abc import Iterable
from typing import Any

import httpcore

CONNECT_SECONDS = 30.0
IDLE_SECONDS = 30.0
_WRITE_SIZE = 65536
#: A waiting read holds a buffer of this size, and a thousand may be waiting.
_READ_SIZE = 8192


class Connection:
    """Serves one request at a time, and connects again when it has to."""

    def __init__(self, ssl_context: ssl.SSLContext | None, proxy: httpcore.Proxy | None) -> None:
        self.network = _Network()
        self.pool = httpcore.ConnectionPool(
            ssl_context=ssl_context, proxy=proxy, keepalive_expiry=IDLE_SECONDS, network_backend=self.network
        )
        self.idle_since = 0.0


class _Network(httpcore.NetworkBackend):
    def __init__(self) -> None:
        self.begin(0.0)

    def begin(self, deadline: float) -> None:
        self.deadline = deadline
        #: Whether this exchange has opened a connection or received a byte.
        self.progressed = False

    def time_left(self) -> float:
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise httpcore.ReadTimeout("timed out")
        return min(left, 1e6)  # A socket refuses an enormous timeout.

    def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,
        local_address: str | None = None,
        socket_options: Iterable[Any] | None = None,
    ) -> httpcore.NetworkStream:
        self.progressed = True
        options = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)]
        timeout = min(self.time_left(), CONNECT_SECONDS)
        return _Stream(httpcore.SyncBackend().connect_tcp(host, port, timeout, local_address, options), self)


class _Stream(httpcore.NetworkStream):
    def __init__(self, stream: httpcore.NetworkStream, network: _Network) -> None:
        self._stream = stream
        self._network = network
        self._unsent = b""

    def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        if self._unsent:
            self._flush()
        data = self._stream.read(min(max_bytes, _READ_SIZE), self._network.time_left())
        if data:
            self._network.progressed = True
        return data

    def write(self, buffer: bytes, timeout: float | None = None) -> None:
        # Head and body leave together, at the first read. Each system call is one more wait for the GIL.
        self._unsent += buffer

    def _flush(self) -> None:
        data, self._unsent = self._unsent, b""
        # A server may answer and hang up before it has read the whole request. The read will tell.
        with contextlib.suppress(httpcore.WriteError):
            for start in range(0, len(data), _WRITE_SIZE):
                self._stream.write(data[start : start + _WRITE_SIZE], self._network.time_left())

    def start_tls(
        self, ssl_context: ssl.SSLContext, server_hostname: str | None = None, timeout: float | None = None
    ) -> httpcore.NetworkStream:
        timeout = min(self._network.time_left(), CONNECT_SECONDS)
        return _Stream(self._stream.start_tls(ssl_context, server_hostname, timeout), self._network)

    def get_extra_info(self, info: str) -> Any:
        return self._stream.get_extra_info(info)

    def close(self) -> None:
        self._stream.close()
