"""What a run's model is told and offered."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from orgaq._provider import ToolSpec
from orgaq._records import Run
from orgaq._store import Transition
from orgaq._values import JsonObject


@dataclass(frozen=True)
class Done:
    """What an internal action tells the model."""

    result: str
    ok: bool = True


@dataclass(frozen=True)
class Finished:
    """An internal action that ends its run."""

    output: Any


@dataclass(frozen=True)
class InternalAction:
    """Offered like a tool, but with no outside effect: it is done within the commit, and needs no gate."""

    spec: ToolSpec
    perform: Callable[[Transition, Run, JsonObject], Done | Finished]


@dataclass
class Briefing:
    #: The paragraphs of the system message.
    instructions: list[str] = field(default_factory=list)
    tools: list[ToolSpec] = field(default_factory=list)
    internal: dict[str, InternalAction] = field(default_factory=dict)
    #: False for a run whose answer only the coordinator reads, and which therefore needs no gate.
    answers_outward: bool = True

    def offer(self, action: InternalAction) -> None:
        self.tools.append(action.spec)
        self.internal[action.spec.name] = action

    @property
    def system(self) -> str:
        return "\n\n".join(filter(None, self.instructions))
