"""What a run is, and what it may do."""

from copy import deepcopy
from dataclasses import dataclass

from orgaq._agent import Agent
from orgaq._catalog import Catalog
from orgaq._config import LoopConfig
from orgaq._errors import NotFound, Unavailable
from orgaq._records import Run
from orgaq._tool import Tool
from orgaq.events import TaskSubmitted
from orgaq.gates import GateState


class Lacking(Exception):
    """This worker cannot do the job, though another may. Its text says what the task waits for."""


@dataclass(frozen=True)
class Scope:
    catalog: Catalog
    task_id: str
    spec: TaskSubmitted
    run: Run
    agent: Agent
    config: LoopConfig
    #: The tools that the run may call.
    tools: dict[str, Tool]

    @classmethod
    def of(cls, catalog: Catalog, task_id: str, spec: TaskSubmitted, run: Run) -> "Scope":
        try:
            agent = catalog.agent(run.agent)
            tools = catalog.permitted(agent, spec.config) if run.purpose != "planner" else {}
        except NotFound:
            raise Lacking(f"a worker whose app has the agent {run.agent!r}") from None
        except Unavailable as error:
            raise Lacking(f"its tools: {error}") from None
        return cls(catalog, task_id, spec, run, agent, catalog.config(agent, spec.config), tools)

    def gate_state(self) -> GateState:
        return GateState(
            task_id=self.task_id,
            goal=self.spec.goal,
            project=self.spec.project,
            context=deepcopy(self.spec.context),
            step_id=self.run.step_id,
            iteration=self.run.iteration,
            usage=self.run.usage,
        )
