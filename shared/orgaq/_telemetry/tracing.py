"""The link to OpenTelemetry. Until the application has imported it and set a provider, nothing here does any work."""

import contextlib
import re
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from opentelemetry.trace import Span, Tracer, TracerProvider

Attributes = dict[str, str | int | None]

_API = "opentelemetry.trace"
_TRACEPARENT = re.compile(r"00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}")
_FLUSH_MILLISECONDS = 2000
_remote: ContextVar[str | None] = ContextVar("orgaq_traceparent", default=None)


def is_on() -> bool:
    if _API not in sys.modules:
        return False
    from opentelemetry import trace

    return type(trace.get_tracer_provider()) not in (trace.ProxyTracerProvider, trace.NoOpTracerProvider)


def start(name: str, attributes: Attributes, parent: str | None = None, *, outgoing: bool = False) -> "Span":
    """A span under that traceparent, or else under the current span. Only when tracing is on."""
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    return _tracer(trace.get_tracer_provider()).start_span(
        name,
        TraceContextTextMapPropagator().extract({"traceparent": parent}) if parent else None,
        trace.SpanKind.CLIENT if outgoing else trace.SpanKind.INTERNAL,
        {key: value for key, value in attributes.items() if value is not None},
    )


@cache
def _tracer(provider: "TracerProvider") -> "Tracer":
    return provider.get_tracer("orgaq")


def use(span: "Span") -> "contextlib.AbstractContextManager[Span]":
    """Make it the current span, and end it. Exceptions are left out, since their text may quote a prompt."""
    from opentelemetry.trace import use_span

    return use_span(span, end_on_exit=True, record_exception=False, set_status_on_exception=False)


def fail(span: "Span | None", kind: str) -> None:
    if span is not None:
        from opentelemetry.trace import StatusCode

        span.set_attribute("error.type", kind)
        span.set_status(StatusCode.ERROR)


def traceparent(span: "Span") -> str | None:
    context = span.get_span_context()
    return f"00-{context.trace_id:032x}-{context.span_id:016x}-{context.trace_flags:02x}" if context.is_valid else None


def submitter() -> str | None:
    """The traceparent that a task submitted now continues."""
    if _API not in sys.modules:
        return _remote.get()
    from opentelemetry.trace import get_current_span

    return traceparent(get_current_span()) or _remote.get()


@contextlib.contextmanager
def continuing(header: str | None) -> Iterator[None]:
    """For a process that may have no tracer of its own. A malformed header is ignored, as W3C asks."""
    token = _remote.set(header if header and _TRACEPARENT.fullmatch(header) else None)
    try:
        yield
    finally:
        _remote.reset(token)


def flush() -> None:
    """For a process that ends without running `atexit`, as a prefork child does."""
    if is_on():
        from opentelemetry.trace import get_tracer_provider

        if force_flush := getattr(get_tracer_provider(), "force_flush", None):
            force_flush(_FLUSH_MILLISECONDS)
