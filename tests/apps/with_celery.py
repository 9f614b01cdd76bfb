"""The workshop, in an application that has a Celery app of its own."""

import os

from celery import Celery, shared_task

from tests.apps.workshop import app, trace

own = Celery("shop", broker=os.environ["CELERY_BROKER_URL"])


@shared_task(name="shop.ship")
def ship(parcel):
    trace("shipped", parcel)


@app.tool
def send(parcel: str) -> str:
    ship.delay(parcel)
    return "queued"


@app.tool(isolation="thread")
async def send_in_thread(parcel: str) -> str:
    ship.delay(parcel)
    return "queued"
