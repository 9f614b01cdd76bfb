"""Test an app without a real model."""

from orgaq.testing._model import ScriptedModel
from orgaq.testing._script import Reply, Request, call

__all__ = ["Reply", "Request", "ScriptedModel", "call"]
