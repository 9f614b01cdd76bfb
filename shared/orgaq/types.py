"""The types that orgaq hands back, for annotations. The most used ones are in `orgaq` itself."""

from orgaq._lineage import Lineage, LoadedSkill
from orgaq._messages import Reasoning
from orgaq._provider import ToolSpec
from orgaq._references import Reference
from orgaq._skills.library import SkillMatch
from orgaq._tracker import StepDecision
from orgaq._views import (
    Answer,
    Breaker,
    DeadCall,
    Fleet,
    Process,
    Queue,
    ScheduleStatus,
    Seal,
    StandingEffect,
    StepResult,
)

__all__ = [
    "Answer",
    "Breaker",
    "DeadCall",
    "Fleet",
    "Lineage",
    "LoadedSkill",
    "Process",
    "Queue",
    "Reasoning",
    "Reference",
    "ScheduleStatus",
    "Seal",
    "SkillMatch",
    "StandingEffect",
    "StepDecision",
    "StepResult",
    "ToolSpec",
]
