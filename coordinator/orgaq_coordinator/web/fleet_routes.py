"""The routes for the fleet: its processes and queues, breakers and dead letters."""

from fastapi import Response

from orgaq_coordinator.web import shapes
from orgaq_coordinator.web.access import guarded_router, needs
from orgaq_coordinator.web.backend import Back
from orgaq_coordinator.web.bodies import listed, view
from orgaq_coordinator.web.shapes import Limit, Position

router = guarded_router("fleet")


@router.get("/fleet", response_model=shapes.FleetReport, openapi_extra=needs("read"))
def get_fleet(backend: Back) -> Response:
    """The live workers and coordinators, and the queues."""
    return view(backend.client.fleet(), flower_url=backend.flower_url)


@router.get("/breakers", response_model=shapes.BreakerList, openapi_extra=needs("read"))
def list_breakers(backend: Back) -> Response:
    """The breakers that have seen a failure since their last success."""
    return listed(backend.client.breakers())


@router.post("/breakers/reset", openapi_extra=needs("answer"))
def reset_breaker(breaker: shapes.BreakerName, backend: Back) -> shapes.BreakerName:
    """Close a breaker. One that has no failures gets 404."""
    backend.client.reset_breaker(breaker.name)
    return breaker


@router.get("/dead-letters", response_model=shapes.DeadLetterList, openapi_extra=needs("read"))
def list_dead_letters(backend: Back, limit: Limit = 100, offset: Position = 0) -> Response:
    """Jobs that were given up on, newest first."""
    return listed(backend.client.dead_letters(limit=limit, offset=offset))
