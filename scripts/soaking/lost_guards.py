"""Faults under which a guard, a revocation or a count could vanish.

The usual traffic shows most of that: a banned caller, a withdrawn key and a deleted consumer must
stay refused. A fault that needs other requests sends them itself.
"""

import base64
import json
import secrets
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from .fixtures import BANS, ask_redis
from .further_routes import BURST, PAIRS, SENTINEL_QUOTA
from .kinds import Refusal, Request, bearer, good
from .processes import PATIENCE, Broken, call, wait_until
from .site import HOST

HOUR = 3600
OVERSIZED = 2 * 1024 * 1024


@contextmanager
def repeating(action: Callable[[], object], pause: float) -> Iterator[None]:
    stopping = threading.Event()

    def repeat() -> None:
        while not stopping.wait(pause):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()


class FaultGroup:
    """Builds on the changes and waits of `Faults`."""

    def __init__(self, faults: Any) -> None:
        self.faults, self.site, self.traffic = faults, faults.site, faults.traffic

    def send(self, kind: str, request: Request, times: int = 1) -> None:
        with closing(self.traffic.connect()) as connection:
            for _ in range(times):
                self.traffic.send(connection, kind, lambda _: request)

    def wait_for_metric(self, name: str, value: int) -> None:
        self.faults.wait_for_nodes(f"show {name} {value}", lambda node: node.metric(name) == value)


class LostGuards(FaultGroup):
    def all(self) -> dict[str, Callable[[], None]]:
        return {
            "a cut file of bans": self.cut_bans,
            "a file that never rests": self.keep_writing,
            "a reload that fails at first": self.fail_reload,
            "an outage of discovery": self.stop_discovery,
            "a cut store file": self.site.file_store_node.cut_store,
            "a loss of etcd's keys": self.empty_etcd,
            "a failed import": self.fail_import,
            "a full etcd": self.fill_etcd,
            "an object that does not fit": self.store_unfit_object,
            "a Sentinel failover": self.fail_over,
            "a Redis that says to retry": self.put_off_writes,
            "a step back of Redis's clock": self.step_clock_back,
            "a rotation of two fields": self.rotate_pairs,
        }

    def cut_bans(self) -> None:
        for part in ("", BANS.partition("- banned")[0]):
            self.site.files.bans.write_text(part)
            self.wait_for_metric("config_stale", 1)
            self.traffic.see_every_kind()
            self.site.files.bans.write_text(BANS)
            self.wait_for_metric("config_stale", 0)

    def keep_writing(self) -> None:
        with repeating(lambda: self.site.files.noise.write_text(f"- {time.monotonic()}\n"), 0.02):
            self.faults.reload()
            self.wait_for_metric("config_stale", 1)
        self.wait_for_metric("config_stale", 0)

    def fail_reload(self) -> None:
        """The decision log's folder is missing at first. No file changes when it appears."""
        late = self.site.folder / secrets.token_hex(4)
        for node in self.site.nodes:
            log = {"decision_log": {"path": str(late / node.name)}}
            node.configure(self.site.settings() | log, self.site.etcd)
        self.wait_for_metric("config_stale", 1)
        late.mkdir()
        self.wait_for_metric("config_stale", 0)
        self.faults.reload()

    def stop_discovery(self) -> None:
        self.site.issuer.has_discovery = False
        self.faults.rotate_keys()
        self.traffic.see_every_kind()
        self.site.issuer.has_discovery = True

    def ask_etcd(self, path: str, body: dict[str, object]) -> Any:
        status, text = call(self.site.etcd.port, "POST", f"/v3/{path}", body)
        if status != 200:
            raise Broken(f"etcd answered {path} with {status}: {text}")
        return json.loads(text)

    def administer(self, *arguments: str, succeeds: bool = True) -> None:
        node = self.site.nodes[0]
        done = subprocess.run(
            [node.binary, "admin", *arguments],
            cwd=node.folder,
            env=node.variables(self.site.vault),
            capture_output=True,
            text=True,
            timeout=PATIENCE,
            check=False,
        )
        if (done.returncode == 0) != succeeds:
            raise Broken(f"admin {arguments[0]} exited with {done.returncode}: {done.stderr}")

    def empty_etcd(self) -> None:
        self.administer("export", "backup.json")
        everything = base64.b64encode(b"\0").decode()
        self.ask_etcd("kv/deleterange", {"key": everything, "range_end": everything})
        self.wait_for_metric("store_down", 1)
        for node in self.site.nodes:
            node.expect(503, "PUT", "consumers/late", {"username": "late"})
        self.traffic.see_every_kind()
        self.administer("import", "--replace", "backup.json")
        self.wait_for_metric("store_down", 0)
        self.faults.replace_consumer()

    def fail_import(self) -> None:
        backup = {"ezauthz_store": 1, "objects": {"data/large": "x" * OVERSIZED}}
        (self.site.nodes[0].folder / "oversized.json").write_text(json.dumps(backup))
        self.administer("import", "--replace", "oversized.json", succeeds=False)
        self.faults.replace_consumer()

    def fill_etcd(self) -> None:
        """Raises the alarm that etcd raises when it is over its quota."""
        member = self.ask_etcd("maintenance/status", {})["header"]["member_id"]
        alarm = {"memberID": member, "alarm": "NOSPACE"}
        self.faults.add_consumer()
        self.ask_etcd("maintenance/alarm", alarm | {"action": "ACTIVATE"})
        self.wait_for_metric("store_full", 1)
        self.faults.delete_consumer()
        self.traffic.see_every_kind()
        self.ask_etcd("maintenance/alarm", alarm | {"action": "DEACTIVATE"})
        self.wait_for_metric("store_full", 0)

    def store_unfit_object(self) -> None:
        fitting, other = self.site.nodes
        header = "${{" + fitting.own_variable + "}}"
        route = {"uri": "/token/unfit/*", "plugins": {"key-auth": {"header": header}}}
        fitting.expect(201, "PUT", "routes/unfit", route)
        other.wait_until("find it unfit", lambda: other.metric("store_unfit_objects") == 1)
        self.faults.replace_consumer()
        self.faults.reload()
        other.expect(200, "DELETE", "routes/unfit")
        self.wait_for_metric("store_unfit_objects", 0)

    def fail_over(self) -> None:
        """The quota is spent while the old master still takes writes, and must stay spent."""
        within = good(self.site, "sentinel", {"x-round": secrets.token_hex(8)})
        within = replace(within, upstream=within.upstream | {"x-round": [within.headers["x-round"]]})
        self.send("Sentinel quota", within, times=SENTINEL_QUOTA // 4)
        self.site.sentinel.promote_replica()
        self.send("Sentinel quota", within, times=SENTINEL_QUOTA - SENTINEL_QUOTA // 4)
        self.site.sentinel.follow_master()
        self.send("spent Sentinel quota", replace(within, refusal=Refusal(429, "")), times=4)

    def put_off_writes(self) -> None:
        """Redis answers NOREPLICAS, for much less than `redis_timeout`."""
        ask_redis(self.site.redis.port, "CONFIG SET min-replicas-to-write 1")
        time.sleep(0.5)
        ask_redis(self.site.redis.port, "CONFIG SET min-replicas-to-write 0")

    def step_clock_back(self) -> None:
        """Leaves a full bucket as it is after the clock has stepped back by an hour."""
        port, request = self.site.redis.port, good(self.site, "rate")
        self.send("Redis rate", request)
        buckets = [word for word in ask_redis(port, "KEYS *:bucket:*").split() if ":" in word]
        if not buckets:
            raise Broken("limit-req has no key in Redis")
        for key in buckets:
            ask_redis(port, "HSET", key, "excess", BURST, "at", int(time.time() + HOUR) * 10**6)
            ask_redis(port, "EXPIRE", key, HOUR)

        def passes() -> bool:
            headers = request.headers | {"host": HOST}
            return bool(call(self.site.envoy.port, "GET", "/rate/", None, headers)[0] == 200)

        wait_until("limit-req to admit again", passes)

    def rotate_pairs(self) -> None:
        def rotate() -> None:
            value = secrets.token_hex(8)
            self.site.vault.write("kv/pair", {"user": value, "password": value})
            self.site.files.rotate(value)

        rotate()
        with repeating(rotate, 0.05):
            for _ in range(20):
                for store in PAIRS:
                    upstream = {"x-is-one-version": ["true"]}
                    request = Request(f"{store}-pair", bearer(self.site.key.good), upstream=upstream)
                    self.send(f"{store} pair", request)
                time.sleep(0.1)
