class DropJob(Exception):
    """Work that can never succeed."""


def restock(stock: dict[str, int], item: str, quantity: int) -> None:
    stock[item] = stock.get(item, 0) + quantity
