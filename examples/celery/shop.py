"""A site whose worker stores an order and signs its number."""
import hmac
import os
import sqlite3

from celery import Celery

app = Celery(broker="redis://127.0.0.1", backend="redis://127.0.0.1")


@app.task
def order():
    with sqlite3.connect("/tmp/data/shop.db") as database:
        number = database.execute("insert into orders default values").lastrowid
    signature = hmac.new(os.environb[b"SECRET_KEY"], str(number).encode(), "sha256").hexdigest()
    return f"order {number} {signature[:8]}\n"


def web(request, start_response):
    answer = order.delay().get(timeout=25)
    start_response("200 OK", [("Content-Type", "text/plain")])
    return [answer.encode()]
