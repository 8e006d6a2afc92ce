"""A small fleet's eight hours, as Telegraf writes them, with one fault that is over and three that are not."""

import math
import random
import time

from stack import Record

SETTINGS = """
input.format = "telegraf"
problem = { by = ["service"], within = ["team"] }

[[override]]
keys = "app.queue*"
metric.min_change = 500
"""
HOSTILE = '<img src=x onerror=alert(1)></script><script>alert(2)</script>"&#'
LONG = "payments-" + "settlement-" * 12
TEAMS = {"checkout": "shop", "web": "shop", "search": "find", "mail": "post", HOSTILE: HOSTILE, LONG: "money"}
STEPS = 480
START = (int(time.time()) // 60 - STEPS) * 60
ONSET = 440
RESTART = 400


def key(metric: str, service: str = "checkout", host: str = "web-17") -> str:
    return f'app.{metric}{{host="{host}",service="{service}",team="{TEAMS[service]}"}}'


def harm(service: str, metric: str, step: int) -> float:
    """What a value is multiplied by. A fault is worst in its middle, well after it has become sure."""
    swell = 3 + 2 * math.exp(-(((step - ONSET - 20) / 4) ** 2))
    if metric == "queue":
        return 5 if (service, step) == ("checkout", 420) else 1
    if service == "mail" and 300 <= step < 312:
        return 4
    if service in ("checkout", HOSTILE) and step >= ONSET:
        return 1 / swell if metric == "requests_total" else swell
    return 2 if service == "web" and step > ONSET else 1


def scrapes() -> list[Record]:
    noise, totals, records = random.Random(7), dict[str, float](), []
    for step in range(STEPS):
        for service, team in TEAMS.items():
            for host in ["web-17", "web-170"]:
                for metric, usual in [("latency_seconds", 0.2), ("requests_total", 50), ("queue", 40)]:
                    value = usual * noise.gauss(1, 0.03) * harm(service, metric, step)
                    if metric == "requests_total":
                        before = 0 if step == RESTART else totals.get(service + host, 1e9)
                        value = totals[service + host] = before + round(60 * value)
                    tags = {"host": host, "service": service, "team": team}
                    records.append({"name": "app", "tags": tags, "fields": {metric: value}, "timestamp": START + 60 * step})
    return records
