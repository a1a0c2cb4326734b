"""One caller or one dependency that could stall the rest, or take all memory.

The usual traffic goes on meanwhile, and none of it may fail.
"""

import json
import re
import resource
import signal
import socket
import struct
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from .kinds import Refusal, Request, bearer, good
from .lost_guards import FaultGroup
from .memory import MIB
from .processes import Broken, wait_until
from .site import HOST

# What the chart gives a pod.
MEMORY_LIMIT = 512 * MIB
# The rate at which the floods have their full size.
FULL_RATE = 300
PIPE_BYTES = 64 * 1024
VARIABLES = "/ezoidc/1.0/variables"

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
HEADERS, SETTINGS, CONTINUATION, END_HEADERS = 1, 4, 9, 4
FRAME_BYTES = 16384


def frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def hpack_string(text: str) -> bytes:
    """RFC 7541, section 5.2, without Huffman coding."""
    length, more = [min(len(text), 127)], len(text) - 127
    while more >= 0:
        length.append(more % 128 + (128 if more >= 128 else 0))
        more = more // 128 if more >= 128 else -1
    return bytes(length) + text.encode()


def waiting_posts(streams: int) -> bytes:
    """All that an HTTP/2 client sends for POSTs with 90 KB of headers, whose bodies never come."""
    fields = {":method": "POST", ":scheme": "http", ":authority": HOST, ":path": VARIABLES}
    fields |= {f"x-filler-{number}": "x" * 9000 for number in range(10)}
    block = b"".join(b"\0" + hpack_string(name) + hpack_string(text) for name, text in fields.items())
    parts = [block[start : start + FRAME_BYTES] for start in range(0, len(block), FRAME_BYTES)]
    frames = [
        frame(CONTINUATION if at else HEADERS, END_HEADERS * (at == len(parts) - 1), stream, part)
        for stream in range(1, 2 * streams, 2)
        for at, part in enumerate(parts)
    ]
    return PREFACE + frame(SETTINGS, 0, 0, b"") + b"".join(frames)


def http_request(line: str, headers: dict[str, str], body: str = "") -> bytes:
    headers = {"host": HOST, "content-length": str(len(body))} | headers
    lines = [f"{line} HTTP/1.1", *(f"{name}: {text}" for name, text in headers.items())]
    return "\r\n".join([*lines, "", body]).encode()


@contextmanager
def callers(port: int, count: int, sent: bytes) -> Iterator[None]:
    """Each sends the same bytes, and reads nothing. A node may refuse them, or stop reading."""
    with ExitStack() as open_sockets:

        def send(_: int) -> None:
            connection = open_sockets.enter_context(socket.create_connection(("127.0.0.1", port), 3))
            with suppress(OSError):
                connection.sendall(sent)

        with ThreadPoolExecutor(16) as pool:
            list(pool.map(send, range(count)))
        yield


def open_files(node: Any) -> int:
    return len(list(Path(f"/proc/{node.child.pid}/fd").iterdir()))


def peak_memory(node: Any) -> int:
    status = Path(f"/proc/{node.child.pid}/status").read_text()
    return 1024 * int(re.findall(r"^VmHWM:\s+(\d+)", status, re.MULTILINE)[0])


class Pressure(FaultGroup):
    def __init__(self, faults: Any, rate: int) -> None:
        super().__init__(faults)
        self.share = min(1, rate / FULL_RATE)
        self.peak = 0
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    def all(self) -> dict[str, Callable[[], None]]:
        return {
            "outputs that nobody reads": self.stall_outputs,
            "an outage of the collector": self.stop_collector,
            "long queries": self.send_long_queries,
            "a service that never answers": self.crowd_silent_service,
            "a file that hangs": self.crowd_hanging_file,
            "a flood of headers": self.flood_with_headers,
            "a flood of JSON": self.flood_with_json,
        }

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.share))

    def check_memory(self) -> None:
        for node in self.site.nodes:
            self.peak = max(self.peak, peak_memory(node))
            if self.peak > MEMORY_LIMIT:
                raise Broken(f"{node.name} has taken {self.peak // MIB} MiB")

    def stall_outputs(self) -> None:
        def decided(node: Any) -> float:
            return float(node.metric("decisions_total"))

        before = {node: decided(node) for node in self.site.nodes}
        with ExitStack() as stalls:
            for node in self.site.nodes:
                stalls.enter_context(node.log_reader.stalled())
                stalls.enter_context(node.decision_reader.stalled())
                node.child.send_signal(signal.SIGXFSZ)
            # Each decision writes over 256 bytes to each pipe.
            filled = PIPE_BYTES // 256
            self.faults.wait_for_nodes("fill its pipes", lambda node: decided(node) > before[node] + filled)
            for _ in range(2):
                self.faults.reload(hang_up=True)
            self.traffic.see_every_kind()
        self.check_memory()

    def stop_collector(self) -> None:
        collector = self.site.collector
        for status in (503, 200):
            collector.status = status
            self.wait_for_exports(status, collector.answered[status] + 2 * len(self.site.nodes))
        if dropped := sum(node.metric("dropped_total", queue="traces") for node in self.site.nodes):
            raise Broken(f"{dropped:.0f} spans were dropped")

    def wait_for_exports(self, status: int, count: int) -> None:
        wait_until(f"exports that get {status}", lambda: self.site.collector.answered[status] >= count)

    def send_long_queries(self) -> None:
        filler = "screened/?q=" + "select+" * 7000
        self.send("long query", good(self.site, filler), times=self.scaled(12))
        self.send("blocked query", good(self.site, filler + "from", refusal=Refusal(403, "")))

    def crowd_silent_service(self) -> None:
        before = {node: open_files(node) for node in self.site.nodes}
        asked = http_request("GET /silent/", bearer(self.site.key.good))
        with callers(self.site.envoy.port, max(400, self.scaled(1200)), asked):
            self.faults.wait_for_call("connection_queue", "error")
            self.traffic.see_every_kind()
            for node in self.site.nodes:
                if (taken := open_files(node) - before[node]) > node.OPEN_FILES // 8:
                    raise Broken(f"{node.name} has opened {taken} more files")

    def crowd_hanging_file(self) -> None:
        headers = bearer(self.site.key.good)
        other_files = Request("file-pair", headers, upstream={"x-is-one-version": ["true"]})
        with callers(self.site.envoy.port, 200, http_request("GET /hanging/", headers)):
            for _ in range(6):
                time.sleep(0.25)
                self.send("file pair", other_files, times=2)

    def flood_with_headers(self) -> None:
        with callers(self.site.nodes[0].public, self.scaled(40), waiting_posts(128)):
            self.traffic.see_every_kind()
        self.check_memory()

    def flood_with_json(self) -> None:
        body = json.dumps({"params": {"slow": True, "items": [{"name": "x" * 32}] * 45_000}})
        asked = http_request(f"POST {VARIABLES}", bearer(self.site.key.good), body)
        with callers(self.site.nodes[1].public, self.scaled(80), asked):
            time.sleep(2)
            self.traffic.see_every_kind()
        self.check_memory()
