"""orgaq: a distributed task queue for LLM agents."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from orgaq._app import App as App
    from orgaq._async_client import AsyncClient as AsyncClient
    from orgaq._async_client import AsyncKnowledge as AsyncKnowledge
    from orgaq._async_client import AsyncTask as AsyncTask
    from orgaq._client import Client as Client
    from orgaq._client import Task as Task
    from orgaq._config import Budget as Budget
    from orgaq._config import CircuitBreakerConfig as CircuitBreakerConfig
    from orgaq._config import LimitAction as LimitAction
    from orgaq._config import LoopConfig as LoopConfig
    from orgaq._config import PreHydrationConfig as PreHydrationConfig
    from orgaq._config import StepIterationConfig as StepIterationConfig
    from orgaq._config import ToolProfile as ToolProfile
    from orgaq._conversation import Conversation as Conversation
    from orgaq._critic import Critic as Critic
    from orgaq._errors import ConfigError as ConfigError
    from orgaq._errors import Conflict as Conflict
    from orgaq._errors import InvalidInput as InvalidInput
    from orgaq._errors import ModelError as ModelError
    from orgaq._errors import NotFound as NotFound
    from orgaq._errors import OrgaqError as OrgaqError
    from orgaq._errors import OrgaqWarning as OrgaqWarning
    from orgaq._errors import ToolError as ToolError
    from orgaq._errors import Unavailable as Unavailable
    from orgaq._knowledge.config import KnowledgeConfig as KnowledgeConfig
    from orgaq._knowledge.handle import Knowledge as Knowledge
    from orgaq._knowledge.items import KnowledgeItem as KnowledgeItem
    from orgaq._messages import Message as Message
    from orgaq._messages import ToolCall as ToolCall
    from orgaq._messages import Usage as Usage
    from orgaq._model import Model as Model
    from orgaq._plan import Step as Step
    from orgaq._provider import ModelReply as ModelReply
    from orgaq._provider import ModelRequest as ModelRequest
    from orgaq._provider import Provider as Provider
    from orgaq._signature import ToolContext as ToolContext
    from orgaq._skills.library import SkillLibrary as SkillLibrary
    from orgaq._tracker import ProgressTracker as ProgressTracker
    from orgaq._views import Escalation as Escalation
    from orgaq._views import Status as Status
    from orgaq._views import TaskResult as TaskResult
    from orgaq._webhook import Webhook as Webhook

# Each name is imported when first used, so that a client or `orgaq --help` does not pay for the rest.
_EXPORTS = {
    "_app": ["App"],
    "_async_client": ["AsyncClient", "AsyncKnowledge", "AsyncTask"],
    "_client": ["Client", "Task"],
    "_config": [
        "Budget",
        "CircuitBreakerConfig",
        "LimitAction",
        "LoopConfig",
        "PreHydrationConfig",
        "StepIterationConfig",
        "ToolProfile",
    ],
    "_conversation": ["Conversation"],
    "_critic": ["Critic"],
    "_errors": [
        "ConfigError",
        "Conflict",
        "InvalidInput",
        "ModelError",
        "NotFound",
        "OrgaqError",
        "OrgaqWarning",
        "ToolError",
        "Unavailable",
    ],
    "_knowledge.config": ["KnowledgeConfig"],
    "_knowledge.handle": ["Knowledge"],
    "_knowledge.items": ["KnowledgeItem"],
    "_messages": ["Message", "ToolCall", "Usage"],
    "_model": ["Model"],
    "_plan": ["Step"],
    "_provider": ["ModelReply", "ModelRequest", "Provider"],
    "_signature": ["ToolContext"],
    "_skills.library": ["SkillLibrary"],
    "_tracker": ["ProgressTracker"],
    "_views": ["Escalation", "Status", "TaskResult"],
    "_webhook": ["Webhook"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'orgaq' has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(f"orgaq.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return __all__
