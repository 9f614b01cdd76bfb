"""Stands in for a model. Its plan is fixed; every call and answer is worked out from what the tools returned."""

import json
import re
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal

from orgaq.testing import Reply, Request, call

Row = dict[str, str]

PLAN = [
    {"id": "domestic", "goal": "Book the domestic payments against their invoices."},
    {
        "id": "foreign",
        "goal": "Book the foreign payments. If a rate is missing, a person can retry and give one, such as 1.04.",
        "agent": "treasurer",
    },
    {"id": "shortfalls", "goal": "Write off what was paid short.", "depends_on": ["domestic"]},
    {"id": "report", "goal": "Report what is still open.", "depends_on": ["shortfalls"], "after": ["foreign"]},
]


def script(request: Request) -> Reply:
    if "submit_plan" in request.tools:
        return Reply(calls=[call("submit_plan", steps=PLAN)])
    step = next(step["id"] for step in PLAN if str(step["goal"]) in request.text)
    return {"domestic": domestic, "foreign": foreign, "shortfalls": shortfalls, "report": report}[str(step)](request)


def at_reading_pace(request: Request) -> Reply:
    return replace(script(request), delay=0.5, chunk_delay=0.02)


def domestic(request: Request) -> Reply:
    if not request.results:
        return Reply(calls=[call("read_statement", account="domestic"), call("read_invoices")])
    payments, invoices = map(json.loads, request.results[:2])
    pairs = {each["payment"]: invoice for each in payments if (invoice := match(each, invoices))}
    if pairs and len(request.results) == 2:
        return Reply(calls=[call("book_payment", payment=payment, invoice=pairs[payment]) for payment in pairs])
    return Reply(f"Booked {len(pairs)} of {len(payments)} domestic payments.")


def foreign(request: Request) -> Reply:
    if not request.results:
        return Reply(calls=[call("read_statement", account="foreign"), call("read_invoices")])
    (payment,), invoices = map(json.loads, request.results[:2])
    later = request.results[2:]
    if later and later[-1].endswith("EUR open"):
        return Reply(f"Booked {payment['payment']}, which leaves {later[-1]}.")
    guidance = request.text.partition("Guidance from a person:")[2].strip().partition("\n")[0]
    rate = re.search(r"\d+[.,]\d+", guidance) or re.fullmatch(r"[\d.]+", later[-1] if later else "")
    if rate:
        invoice = match(payment, invoices)
        euros = float(rate[0].replace(",", "."))
        return Reply(calls=[call("book_payment", payment=payment["payment"], invoice=invoice, rate=euros)])
    day = date.fromisoformat(payment["date"]) - timedelta(days=len(later))  # No rate that day? Try the day before.
    return Reply(calls=[call("exchange_rate", currency=payment["currency"], day=day.isoformat())])


def shortfalls(request: Request) -> Reply:
    if not request.results:
        return Reply(calls=[call("read_invoices")])
    short = [row for row in json.loads(request.results[0]) if Decimal(row["paid"]) and Decimal(row["open"]) > 0]
    if short and len(request.results) == 1:
        return Reply(calls=[call("write_off", invoice=row["invoice"], amount=float(row["open"])) for row in short])
    outcomes = zip(short, request.results[1:], strict=True)
    return Reply("\n".join(f"{row['invoice']}: {outcome}" for row, outcome in outcomes) or "Nothing was paid short.")


def report(request: Request) -> Reply:
    if not request.results:
        return Reply(calls=[call("read_invoices")])
    invoices = json.loads(request.results[0])
    columns = ("amount", "paid", "written_off", "open")
    total = {column: sum(Decimal(row[column]) for row in invoices) for column in columns}
    lines = [f"{'EUR':<27}" + "".join(f"{column.replace('_', ' '):>13}" for column in columns)]
    for name, row in [*((f"{row['invoice']}  {row['customer']}", row) for row in invoices), ("Total", total)]:
        lines.append(f"{name:<27}" + "".join(f"{Decimal(row[column]):>13,.2f}" for column in columns))
    owing = [f"{row['customer']} ({row['open']})" for row in invoices if Decimal(row["open"]) > 0]
    return Reply("\n".join([*lines, "", f"To chase: {', '.join(owing) or 'nobody'}."]))


def match(payment: Row, invoices: list[Row]) -> str | None:
    """By the number in the reference, else by the amount."""
    numbers = re.findall(r"\d+", payment["reference"])
    by_number = [row for row in invoices if row["invoice"].removeprefix("INV-") in numbers]
    found = by_number or [row for row in invoices if row["amount"] == payment["amount"]]
    return found[0]["invoice"] if len(found) == 1 else None
