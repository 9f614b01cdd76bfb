class BadRequest(Exception):
    """The client's mistake."""


def create_order(item: str, quantity: int) -> dict[str, str | int]:
    return {"item": item, "quantity": quantity}
