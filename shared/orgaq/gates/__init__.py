"""Gates decide on every action before it has any effect."""

from orgaq.gates._types import Action, Allow, Ask, Decision, DefaultGate, Deny, Gate, GateState, Modify, PermissiveGate

__all__ = ["Action", "Allow", "Ask", "Decision", "DefaultGate", "Deny", "Gate", "GateState", "Modify", "PermissiveGate"]
