"""A kitchen shop's tools. Its lead is in agents/, and what the stem agent can become is in skills/."""

from pathlib import Path
from typing import Any

from orgaq import App, ToolError

HERE = Path(__file__).parent
ORDERS: dict[str, dict[str, Any]] = {
    "1038": {"item": "kettle", "days_since_delivery": 94, "parcel": "delivered"},
    "1042": {"item": "hand grinder", "days_since_delivery": None, "parcel": "at the Leeds depot, due on Thursday"},
}

app = App(agents_dir=HERE / "agents", skills_dir=HERE / "skills")


@app.tool(effect="read")
def find_order(order: str) -> dict[str, Any]:
    """What was ordered, and how many days ago it was delivered."""
    if order not in ORDERS:
        raise ToolError(f"there is no order {order}")
    return {key: ORDERS[order][key] for key in ("item", "days_since_delivery")}


@app.tool(effect="read")
def track_parcel(order: str) -> str:
    """Where an order's parcel is."""
    return f"The {find_order(order)['item']} is {ORDERS[order]['parcel']}."


@app.tool(effect="idempotent")
def return_label(order: str) -> str:
    """A prepaid label for sending an order back."""
    return f"Label R-{order} takes the {find_order(order)['item']} back to us for a refund."


@app.tool(effect="idempotent")
def open_claim(order: str) -> str:
    """Open a warranty claim for an order."""
    return f"Claim W-{order} is open, and we will replace the {find_order(order)['item']}."
