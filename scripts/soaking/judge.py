"""Decides whether each answer was right, and keeps the tally."""

import json
import math
import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass

from .site import SECRET

WRONG_ALLOW, NEEDLESS_FAILURE = "wrong allow", "needless failure"
# What HTTP and Envoy add. Any other header at the upstream came from the caller or from ezauthz.
ORDINARY = ("host", "accept-encoding", "x-forwarded-", "x-request-id", "x-envoy-")
EXAMPLES = 2


@dataclass
class Outage:
    """From `stopping` to `ready` the service may be away, and from `stopped` to `starting` it is."""

    service: str
    stopping: float
    stopped: float = math.inf
    starting: float = math.inf
    ready: float = math.inf


@dataclass
class Answer:
    path: str
    sent: float
    received: float
    # 0 if no reply came. `body` then says why.
    status: int
    body: str
    remaining: str | None
    reached_upstream: bool

    def is_refusal(self, refusal):
        return self.status == refusal.status and refusal.text in self.body


def wrong_headers(wanted, echo):
    seen = defaultdict(list)
    for name, in_hex in json.loads(echo):
        value = bytes.fromhex(in_hex).decode()
        if not name.lower().startswith(ORDINARY):
            seen[name.lower()].append(value)
    right = seen.keys() == wanted.keys() and all(
        len(values) == 1 and values[0] in wanted[name] for name, values in seen.items()
    )
    return None if right else f"the upstream saw {dict(seen)}, and should see {wanted}"


class Judge:
    def __init__(self):
        self.began = time.monotonic()
        self.fault = "the start"
        self.outages = []
        self.right, self.excused, self.wrong = Counter(), Counter(), Counter()
        self.examples = []
        self.remainders = set()
        self.closed = False
        self.lock = threading.Lock()

    def close(self):
        with self.lock:
            self.closed = True

    def record(self, kind, request, answer):
        with self.lock:
            if self.closed:
                return
            if problem := self.problem(request, answer):
                verdict, why = problem
                self.wrong[verdict, self.fault] += 1
                if self.wrong[verdict, self.fault] <= EXAMPLES:
                    when = f"at {answer.sent - self.began:.1f} s, during {self.fault}"
                    self.examples.append((answer.path, f"{verdict} of {kind} {when}: {why}"))
            elif request.need and answer.is_refusal(request.need.refusal):
                self.excused[kind] += 1
            else:
                self.right[kind] += 1

    def problem(self, request, answer):
        got = f"{answer.status} {answer.body[:200].strip()}"
        outages = [o for o in self.outages if request.need and o.service == request.need.service]
        may_fail = any(o.stopping <= answer.received and answer.sent <= o.ready for o in outages)
        must_fail = any(o.stopped <= answer.sent and answer.received <= o.starting for o in outages)

        if answer.reached_upstream or answer.status == 200:
            if request.refusal:
                return WRONG_ALLOW, f"it should get {request.refusal.status}"
            if must_fail:
                return WRONG_ALLOW, f"it passed without {request.need.service}"
            if not answer.reached_upstream or answer.status != 200:
                return NEEDLESS_FAILURE, f"the upstream's reply did not come: {got}"
            if why := wrong_headers(request.upstream, answer.body):
                return WRONG_ALLOW, why
            if request.counted:
                if answer.remaining is None or answer.remaining in self.remainders:
                    return WRONG_ALLOW, f"it was not counted: {answer.remaining} remain"
                self.remainders.add(answer.remaining)
            return None
        if SECRET in answer.body:
            return WRONG_ALLOW, f"the refusal holds a secret: {got}"
        if request.refusal and answer.is_refusal(request.refusal):
            return None
        if may_fail and answer.is_refusal(request.need.refusal):
            return None
        return NEEDLESS_FAILURE, got
