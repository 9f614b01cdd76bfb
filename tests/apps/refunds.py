"""An app whose refunds need approval, and whose agents have limits of their own."""

import os
from pathlib import Path

from orgaq import App, LoopConfig, PreHydrationConfig, StepIterationConfig, ToolContext
from orgaq.recovery import DeadLetter

app = App()


@app.tool(approval=True)
def refund(ctx: ToolContext, amount: int) -> str:
    with Path(os.environ["TEST_FOLDER"], "refunds").open("a") as file:
        file.write(f"{ctx.task_id}:{amount}\n")
    return f"refunded {amount}"


@app.tool(effect="read")
def whose_account(ctx: ToolContext) -> str:
    return ctx.context.get("customer", "nobody")


@app.tool(effect="read", recovery=DeadLetter())
def bank() -> str:
    raise ConnectionError("the bank is closed")


careful = StepIterationConfig(max_reattempts_per_step=1, on_limit_reached="escalate")
app.agent("default", config=LoopConfig(max_iterations=10))
app.agent("lead", config=LoopConfig(max_iterations=50), delegates=["senior"])
app.agent("senior", config=LoopConfig(max_iterations=40), delegates=["junior", "lead"])
app.agent("reader", config=LoopConfig(pre_hydration=PreHydrationConfig(max_references=3)))
app.agent("junior", config=LoopConfig(max_iterations=3, step_iteration=careful))
