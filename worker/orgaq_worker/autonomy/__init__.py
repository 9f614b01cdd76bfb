"""The actions beyond calling tools. An agent's briefing carries only those that it can use."""

from orgaq_worker.autonomy import completing, planning, spawning, specializing
from orgaq_worker.briefing import Briefing
from orgaq_worker.scope import Scope


def add_actions(scope: Scope, briefing: Briefing) -> None:
    plain = len(briefing.tools)
    for part in (planning, spawning, specializing):
        part.add_to(scope, briefing)
    if len(briefing.tools) > plain or scope.run.purpose == "child":
        completing.add_to(scope, briefing)
