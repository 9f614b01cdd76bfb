"""A coffee roaster's books: the tools, the gate and the agents. The files are those of the working folder."""

import csv
import sqlite3
from contextlib import closing
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal

from orgaq import App, LimitAction, LoopConfig, StepIterationConfig, ToolError
from orgaq.gates import Action, Allow, Decision, Deny, GateState

WRITE_OFF_LIMIT = 50


def policy(agent_id: str, action: Action, state: GateState) -> Decision:
    if action.name == "write_off" and action.arguments["amount"] > WRITE_OFF_LIMIT:
        return Deny(f"at most {WRITE_OFF_LIMIT} EUR may be written off")
    if action.kind == "respond" and agent_id == "treasurer" and (left := unbooked("foreign")):
        return Deny(f"these payments are not booked yet: {', '.join(left)}")
    return Allow()


app = App(gate=policy, config=LoopConfig(step_iteration=StepIterationConfig(on_limit_reached=LimitAction.ESCALATE)))
app.agent(
    "bookkeeper",
    description="Books domestic payments, writes off shortfalls and writes reports.",
    instructions="You keep a coffee roaster's books, in euros. Make independent calls together. Write plain text.",
    tools=["read_*", "book_payment", "write_off"],
    delegates=["treasurer"],
)
app.agent(
    "treasurer",
    description="Books the payments of the foreign account.",
    instructions="You book foreign payments in euros. Never guess a rate: use exchange_rate, or one a person gives.",
    tools=["read_*", "book_payment", "exchange_rate"],
)


@app.tool(effect="read")
def read_statement(account: Literal["domestic", "foreign"]) -> list[dict[str, str]]:
    """The month's incoming payments on one bank account."""
    return [row for row in rows("statement.csv") if row["account"] == account]


@app.tool(effect="read")
def read_invoices() -> list[dict[str, str]]:
    """Every invoice, with what has been paid, what was written off and what is still open, in euros."""
    return [balance(row) for row in rows("invoices.csv")]


@app.tool(effect="read")
def exchange_rate(currency: str, day: date) -> float:
    """Euros for one unit of a currency on a day."""
    for row in rows("rates.csv"):
        if (row["currency"], row["date"]) == (currency, day.isoformat()):
            return float(row["euros"])
    raise ToolError(f"rates.csv has no {currency} rate for {day}")


@app.tool(effect="idempotent")
def book_payment(payment: str, invoice: str, rate: float | None = None) -> str:
    """Book a payment against an invoice.

    Args:
        payment: Its id on the statement.
        invoice: The invoice's number.
        rate: Euros for one unit of the payment's currency. Only for a foreign payment.
    """
    paid = find("statement.csv", "payment", payment)
    if paid["currency"] == "EUR":
        rate = 1
    if rate is None or rate <= 0:
        raise ToolError(f"{payment} is in {paid['currency']}, so it needs a rate above 0")
    return post(payment, invoice, "paid", Decimal(paid["amount"]) * Decimal(str(rate)))


@app.tool(effect="idempotent")
def write_off(invoice: str, amount: float) -> str:
    """Give up on an amount of an invoice, in euros. It replaces any earlier write-off of that invoice."""
    if amount < 0:
        raise ToolError("the amount cannot be negative")
    return post(f"write-off {invoice}", invoice, "written_off", Decimal(str(amount)))


def post(entry: str, invoice: str, kind: str, euros: Decimal) -> str:
    """Posting an entry twice leaves one entry, which is what makes the tools idempotent."""
    row = find("invoices.csv", "invoice", invoice)
    ledger("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)", entry, invoice, kind, f"{euros:.2f}")
    return f"{balance(row)['open']} EUR open"


def balance(invoice: dict[str, str]) -> dict[str, str]:
    totals = {"paid": Decimal(0), "written_off": Decimal(0)}
    for kind, euros in ledger("SELECT kind, euros FROM entries WHERE invoice = ?", invoice["invoice"]):
        totals[kind] += Decimal(euros)
    totals["open"] = Decimal(invoice["amount"]) - sum(totals.values())
    return invoice | {name: f"{euros:.2f}" for name, euros in totals.items()}


def unbooked(account: Literal["domestic", "foreign"]) -> list[str]:
    booked = {entry for (entry,) in ledger("SELECT entry FROM entries")}
    return [row["payment"] for row in read_statement(account) if row["payment"] not in booked]


def ledger(query: str, *values: str) -> list[Any]:
    with closing(sqlite3.connect("ledger.db", isolation_level=None, timeout=20)) as database:
        database.execute("CREATE TABLE IF NOT EXISTS entries (entry PRIMARY KEY, invoice, kind, euros)")
        return database.execute(query, values).fetchall()


def find(file: str, column: str, value: str) -> dict[str, str]:
    for row in rows(file):
        if row[column] == value:
            return row
    raise ToolError(f"{file} has no {column} {value}")


def rows(file: str) -> list[dict[str, str]]:
    with Path(file).open(newline="", encoding="utf-8-sig") as lines:
        return list(csv.DictReader(lines))
