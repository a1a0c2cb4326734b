"""What the further faults need around the nodes: files, pipes, a collector and a Sentinel."""

import os
import signal
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from .peers import KeepAliveHandler, Peer
from .processes import PATIENCE, Broken, Program, reserve_port
from .stores import Redis

BANS = "- someone\n- banned\n#END\n"


def ask_redis(port: int, *words: object) -> str:
    """Gives the reply as it was sent. It must fit one packet."""
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as connection:
        connection.sendall(" ".join(map(str, words)).encode() + b"\r\n")
        return connection.recv(65536).decode()


class SharedFiles:
    """The data and the secret files that both nodes read."""

    def __init__(self, folder: Path) -> None:
        self.data, self.volume = folder / "data", folder / "volume"
        self.bans, self.noise = self.data / "bans/list.yaml", self.data / "noise/list.yaml"
        self.hanging = folder / "hanging"
        for file, text in ((self.bans, BANS), (self.noise, "[]")):
            file.parent.mkdir(parents=True)
            file.write_text(text)
        os.mkfifo(self.hanging)
        self.rotate("first")
        for name in ("user", "password"):
            (self.volume / name).symlink_to(f"..data/{name}")

    def rotate(self, value: str) -> None:
        """Gives both files this value at once, as Kubernetes does for a mounted Secret."""
        version = self.volume / f"..{value}"
        version.mkdir(parents=True)
        for name in ("user", "password"):
            (version / name).write_text(value)
        (self.volume / "..next").symlink_to(version.name)
        (self.volume / "..next").replace(self.volume / "..data")


class PipeReader(Program):
    """Copies a named pipe to its own log, unless it is stalled."""

    def __init__(self, name: str, folder: Path, cleanup: ExitStack) -> None:
        super().__init__(name, folder, cleanup)
        self.pipe = self.folder / "pipe"
        os.mkfifo(self.pipe)

    def start(self) -> None:
        # Open for writing too, so that a node's restart is not the end of the input.
        self.spawn("sh", "-c", "exec cat 0<> pipe")

    @contextmanager
    def stalled(self) -> Iterator[None]:
        child: Any = self.child
        child.send_signal(signal.SIGSTOP)
        yield
        child.send_signal(signal.SIGCONT)


class CollectorHandler(KeepAliveHandler):
    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["content-length"]))
        server: Any = self.server
        self.send_response(server.answer(self))
        self.send_header("content-length", "0")
        self.end_headers()


class Collector(Peer):
    """Takes traces by OTLP over HTTP, or answers 503."""

    def __init__(self, cleanup: ExitStack) -> None:
        super().__init__(CollectorHandler, cleanup)
        self.url = f"http://127.0.0.1:{self.port}/v1/traces"
        self.status = 200
        self.answered = {200: 0, 503: 0}

    def answer(self, _request: object) -> int:
        self.answered[self.status] += 1
        return self.status


class SilentService:
    """Takes connections, as far as the kernel does, and never answers."""

    def __init__(self, cleanup: ExitStack) -> None:
        listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0), backlog=4096))
        self.url = f"http://127.0.0.1:{listener.getsockname()[1]}"


class Sentinel(Program):
    """One sentinel, over a master and its replica."""

    MASTER = "soak"

    def __init__(self, folder: Path, cleanup: ExitStack) -> None:
        super().__init__("Sentinel", folder, cleanup)
        self.port = reserve_port(cleanup)
        self.master, self.replica = (Redis(folder, cleanup, f"Redis-{end}") for end in "ab")

    def start(self) -> None:
        for server in (self.master, self.replica):
            server.start()
            ask_redis(server.port, "CONFIG SET repl-diskless-sync-delay 0")
        self.follow_master()
        settings = [
            "bind 127.0.0.1",
            f"port {self.port}",
            f"sentinel monitor {self.MASTER} 127.0.0.1 {self.master.port} 1",
        ]
        (self.folder / "sentinel.conf").write_text("\n".join(settings) + "\n")
        self.spawn("redis-server", "sentinel.conf", "--sentinel")
        self.wait_until("answer", lambda: "PONG" in ask_redis(self.port, "PING"))

    def follow_master(self) -> None:
        if "OK" not in (reply := ask_redis(self.replica.port, "REPLICAOF 127.0.0.1", self.master.port)):
            raise Broken(f"REPLICAOF gave {reply}")
        self.replica.wait_until("follow", lambda: "connected" in ask_redis(self.replica.port, "ROLE"))

    def promote_replica(self) -> None:
        """The old master goes on taking writes until `follow_master`."""
        order = f"SENTINEL FAILOVER {self.MASTER}"
        self.wait_until("begin a failover", lambda: ask_redis(self.port, order).startswith("+OK"))
        self.master, self.replica = self.replica, self.master
        self.master.wait_until("lead", lambda: "master" in ask_redis(self.master.port, "ROLE"))
