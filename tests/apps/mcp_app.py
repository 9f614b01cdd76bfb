import os
import sys
from pathlib import Path

from orgaq import App, CircuitBreakerConfig
from orgaq.gates import Allow, Deny
from orgaq.tools import McpServer, mcp_servers

folder = Path(os.environ["TEST_FOLDER"])
here = Path(__file__).parent


def gate(agent_id, action, state):
    return Deny("not that word") if action.arguments.get("text") == "forbidden" else Allow()


app = App(gate=gate)
app.include(
    mcp_servers(folder / "mcp.json"),
    McpServer(
        "own",
        [sys.executable, here / "mcp_server.py", folder],
        env={"GIVEN": "yes"},
        overrides={
            "own_hang": {"timeout": 1, "breaker": CircuitBreakerConfig(failure_threshold=1)},
            "own_refuse": {"approval": True, "verified": True},
        },
    ),
    McpServer("late", [folder / "late-server"]),
)
app.agent("published", tools=["git_*", "time_*"])
app.agent("own", tools=["own_*"])
app.agent("late", tools=["late_*"])
