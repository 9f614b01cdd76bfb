"""Stands in for a model. The lead's two intents are fixed; a child goes by the tools in view and what they return."""

import json
import re

from orgaq.testing import Reply, Request, call

INTENTS = ["Track the parcel of order 1042.", "The customer wants to return the leaking kettle of order 1038."]


def script(request: Request) -> Reply:
    if "spawn" not in request.tools:
        return child(request, order=re.findall(r"\d+", request.prompt)[0])
    if not request.results:
        return Reply(calls=[call("spawn", intent=intent, agent="stem") for intent in INTENTS])
    return Reply(" ".join(request.results))


def child(request: Request, order: str) -> Reply:
    results = request.results
    if not results:
        return Reply(calls=[call("track_parcel" if "track_parcel" in request.tools else "find_order", order=order)])
    if len(results) == 1 and "return_label" in request.tools:
        if (days := json.loads(results[0])["days_since_delivery"]) <= 30:
            return Reply(calls=[call("return_label", order=order)])
        return Reply(calls=[call("specialize", skill="warranty", reason=f"{days} days is too late for a return")])
    if len(results) == 2 and "open_claim" in request.tools:
        return Reply(calls=[call("open_claim", order=order)])
    return Reply(results[-1])
