"""An agent: instructions, a model, and what it is permitted."""

from pydantic import Field, InstanceOf

from orgaq._config import LoopConfig
from orgaq._model import Model
from orgaq._provider import Provider
from orgaq._values import Options

DEFAULT_AGENT = "default"


class Agent(Options):
    name: str = Field(pattern=r"^\w[\w.\- ]{0,99}$")
    instructions: str = ""
    #: What the planner is told of it.
    description: str = ""
    #: Globs. None permits all the app's tools.
    tools: tuple[str, ...] | None = None
    model: str | Model | InstanceOf[Provider] | None = None
    config: LoopConfig | None = None
    #: The agents that its steps may be planned onto.
    delegates: tuple[str, ...] = ()
