"""The Celery app that workers and Flower share. Clients never import it."""

import ssl
from typing import Any
from urllib.parse import parse_qs, quote, unquote, urlsplit

from celery import Celery
from celery.loaders.app import AppLoader

from orgaq._broker.messages import POOLS, RANK_SEPARATOR, RANKS, key_prefix
from orgaq._local.discovery import find_url
from orgaq._settings import load_settings


def connection_settings(url: str) -> dict[str, Any]:
    """One of our Redis URLs in kombu's terms."""
    parts = urlsplit(url)
    query = {name: values[-1] for name, values in parse_qs(parts.query).items()}
    if parts.scheme == "unix":
        path = quote(unquote(parts.path))
        return {"broker_url": f"redis+socket://{parts.netloc}{path}?virtual_host={query.get('db', 0)}"}
    database = query.get("db") or parts.path.strip("/") or 0
    settings: dict[str, Any] = {"broker_url": f"{parts.scheme}://{parts.netloc}/{database}"}
    if parts.scheme == "rediss":
        # kombu verifies nothing unless it is told to.
        files = {name: query[name] for name in ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile") if name in query}
        settings["broker_use_ssl"] = {"ssl_cert_reqs": ssl.CERT_REQUIRED, "ssl_check_hostname": True, **files}
    return settings


class _NoConfigModule(AppLoader):  # type: ignore[misc]
    def read_configuration(self, env: str = "") -> dict[str, Any]:
        return {}


class _OurCelery(Celery):  # type: ignore[misc]
    """Deaf to the CELERY_* variables, which outrank every setting and belong to the application's own Celery."""

    our_url = ""

    def _connection(self, url: str, *arguments: Any, **options: Any) -> Any:
        return super()._connection(self.our_url, *arguments, **options)


def make_celery(url: str, namespace: str) -> Celery:
    celery = _OurCelery("orgaq", set_as_current=False, fixups=[], loader=_NoConfigModule)
    connection = connection_settings(url)
    celery.our_url, celery.backend_cls = connection["broker_url"], "disabled"
    celery.conf.update(
        **connection,
        broker_transport_options={
            "global_keyprefix": key_prefix(namespace),
            "priority_steps": RANKS,
            "sep": RANK_SEPARATOR,
            # Leases replace the visibility timeout, which would run long jobs twice.
            "ack_emulation": False,
            "socket_timeout": 5,
            "socket_connect_timeout": 5,
            "socket_keepalive": True,
            "health_check_interval": 5,
        },
        broker_connection_max_retries=None,
        broker_connection_retry_on_startup=True,
        broker_channel_error_retry=True,
        task_queues={pool: {"exchange": pool, "routing_key": pool} for pool in POOLS},
        task_default_queue=POOLS[0],
        accept_content=["json"],
        task_ignore_result=True,
        # Together these make a worker take a message only when it has a free slot.
        task_acks_late=True,
        worker_prefetch_multiplier=1,
        worker_disable_prefetch=True,
        worker_enable_prefetch_count_reduction=False,
        # A job outlives a lost broker connection: its commit waits for Redis.
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_send_task_events=True,
        worker_disable_rate_limits=True,
        worker_hijack_root_logger=False,
        worker_redirect_stdouts=False,
        worker_lost_wait=0.1,
        worker_proc_alive_timeout=30,
    )
    return celery


app = make_celery(find_url(), load_settings().namespace)
