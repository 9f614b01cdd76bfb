"""A small app to deploy. Put your own in its place."""

from orgaq import App, ToolError

app = App()
ORDERS = {"1042": "shipped on 3 March", "1043": "waiting for payment"}


@app.tool(effect="read")
def order_status(order_id: str) -> str:
    """Look up an order."""
    if order_id not in ORDERS:
        raise ToolError("no such order")
    return ORDERS[order_id]
