"""Simulated systems with one resilience pattern each. Every one is entered at `web:home`."""

import contextlib
import itertools

from tests.simulated_services import MS, CallFailed, Simulation

_PEERS = ("redis", "postgresql", "mysql", "kafka")


def retry_and_fallback(r):
    r.call("auth:check")
    if not r.tries("pay:charge", attempts=3):
        r.call("backup:charge", attempts=2)
    r.tries("mail:send")


def parallel(r):
    r.parallel(lambda r: r.call("a:get", attempts=2), lambda r: r.tries("b:get"), lambda r: r.call("c:get"))


def failover(r):
    replicas = ["a:get", "b:get", "c:get"]
    first = int(r.key * 3)
    if not any(r.tries(replica) for replica in replicas[first:] + replicas[:first]):
        raise CallFailed


def cached_items(r):
    """A cache in front of a database, for each of a few items."""
    rng = r.simulation.rng
    for _ in range(1 + int(r.key * 3)):
        with contextlib.suppress(CallFailed):
            r.query("redis", "GET")
            if rng.random() < 0.7:
                continue
        r.query("postgresql", "SELECT")
        with contextlib.suppress(CallFailed):
            r.query("redis", "SET")


def compensation(r):
    r.call("stock:reserve")
    if not r.tries("pay:charge"):
        r.tries("stock:release")
        raise CallFailed
    r.call("ship:book")


def retried_pair(r):
    for attempt in range(2):
        try:
            r.call("a:get")
            return r.call("b:get")
        except CallFailed:
            if attempt:
                raise
    return None


def sometimes_retried(r):
    r.call("a:get", attempts=3 if r.simulation.rng.random() < 0.5 else 1)


def optional_loop(r):
    for _ in range(4):
        r.tries("a:get")
    r.call("b:get")


def same_callee_twice(r):
    r.call("a:get")
    r.call("b:get")
    r.tries("a:get")


def by_context(r):
    """`shared` reaches the database only for the requests that need its answer."""
    r.call("a:get") if r.key < 0.3 else r.call("b:get")


def breaker(r):
    """After three failures in a row, the next twenty requests go straight to the fallback."""
    state = r.simulation.__dict__.setdefault("breaker", {"failures": 0, "open": 0})
    if state["open"]:
        state["open"] -= 1
    elif r.tries("a:get"):
        state["failures"] = 0
        return
    else:
        state["failures"] += 1
        state["open"] = 20 * (state["failures"] >= 3)
    r.call("b:get")


def recursive(r):
    if r.simulation.rng.random() < 0.3:
        r.call("a:get", attempts=2)
    else:
        r.call("b:get")


def queue(r):
    r.call("a:get")
    r.publish("worker:process")


SYSTEMS = {
    "retry and fallback": {
        "web:home": retry_and_fallback,
        "pay:charge": lambda r: r.query("mysql", "INSERT"),
    },
    "parallel": {"web:home": parallel},
    "failover": {"web:home": failover},
    "race": {"web:home": lambda r: r.quorum(["a:get", "b:get"], cancel=True)},
    "quorum": {"web:home": lambda r: r.quorum(["a:get", "b:get", "c:get"], need=2)},
    "hedge": {"web:home": lambda r: r.hedge("a:get", 3 * MS)},
    "timeout": {"web:home": lambda r: r.call("a:get", attempts=2, timeout=100 * MS)},
    "cache": {"web:home": cached_items},
    "compensation": {"web:home": compensation},
    "retried pair": {"web:home": retried_pair},
    "sometimes retried": {"web:home": sometimes_retried},
    "optional loop": {"web:home": optional_loop},
    "same callee twice": {"web:home": same_callee_twice},
    "nested retries": {
        "web:home": lambda r: r.call("a:get", attempts=2),
        "a:get": lambda r: [r.call("b:get", attempts=2) for _ in range(8 if r.key < 0.2 else 0)],
    },
    "context": {
        "web:home": by_context,
        "a:get": lambda r: r.call("shared:get"),
        "b:get": lambda r: r.tries("shared:get"),
        "shared:get": lambda r: r.key < 0.3 and r.call("db:get"),
    },
    "circuit breaker": {"web:home": breaker},
    "recursion": {"web:home": lambda r: r.call("a:get"), "a:get": recursive},
    "queue": {"web:home": queue, "worker:process": lambda r: r.call("b:get")},
}


def record(name, requests, **style):
    """Traces with 2% of each inner service's calls failing, and a short outage and brown-out of each."""
    scout = Simulation(SYSTEMS[name])
    scout.run(["web:home"], 100, dict.fromkeys(["a", "b", "pay", "redis"], 0.5))
    named = ({span["service"], *span["attributes"].values()} for span in scout.spans)
    services = set().union(*named) & {span["service"] for span in scout.spans}.union(_PEERS)
    usual = dict.fromkeys(sorted(services - {"web"}), 0.02)
    simulation = Simulation(SYSTEMS[name], **style)
    simulation.run(["web:home"], requests, usual)
    for service in usual:
        for fault in ("down", 0.4, ("slow", 0.3))[: 2 + (name in ("timeout", "hedge"))]:
            simulation.run(["web:home"], 40, usual | {service: fault})
    for pair in itertools.combinations(usual, 2) if name in ("quorum", "failover", "race") else ():
        simulation.run(["web:home"], 10, usual | dict.fromkeys(pair, "down"))
    return simulation, usual
