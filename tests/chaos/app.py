"""The tools. Each pauses before and after its effect, so that faults land on both sides of it."""

import asyncio
import os
import time
from pathlib import Path

from orgaq import App, ToolContext
from tests.chaos import ledger

app = App()
FOLDER = Path(os.environ["TEST_FOLDER"])
PAUSE = 0.06


def act(tool, name, ctx):
    result = ledger.digest(tool, name)
    ledger.append(FOLDER, tool=tool, name=name, key=ctx.idempotency_key, result=result)
    return result


def act_slowly(tool, name, ctx):
    time.sleep(PAUSE)
    result = act(tool, name, ctx)
    time.sleep(PAUSE)
    return result


@app.tool(effect="read")
def look(name: str) -> str:
    time.sleep(PAUSE)
    return ledger.digest("look", name)


@app.tool(effect="idempotent")
def put(ctx: ToolContext, name: str) -> str:
    return act_slowly("put", name, ctx)


@app.tool
def pay(ctx: ToolContext, name: str) -> str:
    return act_slowly("pay", name, ctx)


@app.tool(isolation="thread")
async def post(ctx: ToolContext, name: str) -> str:
    await asyncio.sleep(PAUSE)
    result = act("post", name, ctx)
    await asyncio.sleep(PAUSE)
    return result
