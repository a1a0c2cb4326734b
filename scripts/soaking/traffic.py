"""Sends every kind of request through Envoy, all the time."""

import http.client
import itertools
import random
import threading
import time
import traceback
from collections import Counter

from .judge import Answer
from .kinds import KINDS
from .processes import Broken, wait_until
from .site import HOST

CALLERS = 16
# Well beyond Envoy's timeout for a Check, so that Envoy says what failed.
TIMEOUT = 30


class Traffic:
    def __init__(self, site, judge, cleanup):
        self.site, self.judge = site, judge
        self.numbers = itertools.count()
        self.under_way = set()
        self.answered = Counter()
        self.lock = threading.Lock()
        self.stopping = threading.Event()
        self.crash = None
        cleanup.callback(self.stopping.set)

    def start(self, rate):
        for _ in range(CALLERS):
            threading.Thread(target=self.caller, args=[CALLERS / rate], daemon=True).start()

    def stop(self):
        self.stopping.set()
        self.settle()

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.site.envoy.port, timeout=TIMEOUT)

    def caller(self, interval):
        connection = self.connect()
        due = time.monotonic() + random.uniform(0, interval)
        try:
            for kind in itertools.cycle(random.sample(list(KINDS), len(KINDS))):
                if self.stopping.wait(due - time.monotonic()):
                    break
                # After a stall it does not catch up: a burst would raise memory with no leak.
                due = max(due + interval, time.monotonic())
                self.send(connection, kind, KINDS[kind])
        except Exception:
            self.crash = traceback.format_exc()
        finally:
            connection.close()

    def send(self, connection, kind, make):
        # Before `make` reads the site, so that `settle` covers every request made from old facts.
        with self.lock:
            number = next(self.numbers)
            self.under_way.add(number)
        request = make(self.site)
        path, sent = f"/{request.route}/{number}", time.monotonic()
        try:
            connection.request("GET", path, headers={"host": HOST} | request.headers)
            reply = connection.getresponse()
            body = reply.read().decode(errors="replace")
            status, remaining = reply.status, reply.getheader("x-ratelimit-remaining")
        except (OSError, http.client.HTTPException) as error:
            connection.close()
            status, body, remaining = 0, repr(error), None
        reached = self.site.upstream.reached.pop(path, False)
        answer = Answer(path, sent, time.monotonic(), status, body, remaining, reached)
        self.judge.record(kind, request, answer)
        with self.lock:
            self.under_way.remove(number)
            self.answered[kind] += 1

    def wait_until(self, what, probe):
        def locked():
            if self.crash:
                raise Broken(f"a caller crashed:\n{self.crash}")
            with self.lock:
                return probe()

        wait_until(what, locked)

    def settle(self):
        """Waits for the requests that are under way now."""
        with self.lock:
            earlier = set(self.under_way)
        self.wait_until("requests to end", lambda: earlier.isdisjoint(self.under_way))

    def see_every_kind(self, times=4):
        """Waits for new requests of every kind, so that a slow machine tests no less."""
        self.settle()
        with self.lock:
            goal = self.answered + Counter(dict.fromkeys(KINDS, times))
        self.wait_until("requests of every kind", lambda: self.answered >= goal)
