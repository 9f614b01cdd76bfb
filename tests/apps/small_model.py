"""An app for a very small model. Temperature 0 makes its replies repeatable; the limits cut its rambling short."""

from orgaq import App, LoopConfig, Model

app = App(
    model=Model("openai:smollm2", extra_body={"temperature": 0}),
    config=LoopConfig(max_output_tokens=80, max_iterations=2),
)


@app.tool(effect="read")
def population(city: str) -> int:
    """How many people live in a city."""
    return {"Paris": 2_100_000, "Rome": 2_750_000}[city]


app.agent("default", instructions="You are a helpful assistant. Answer in one sentence.")
