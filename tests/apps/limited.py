import os
import time
from pathlib import Path

from orgaq import App, Model

app = App(model=Model("openai:scripted", rate="20/s"))
app.agent("rated")
app.agent("narrow", model=Model("openai:narrow", max_concurrent=2))


@app.tool(effect="read", max_concurrent=3)
def scarce() -> str:
    began = time.monotonic()
    time.sleep(0.12)
    with Path(os.environ["TEST_FOLDER"], "scarce").open("a") as log:
        log.write(f"{began},{time.monotonic()},{os.getppid()}\n")
    return "used"
