"""The issuer and the upstream, which run in this process."""

import json
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from .processes import reserve_port


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, request, client_address):
        # A node that stops drops its connections.
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)


class Handler(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def do_GET(self):
        answer = self.server.answer(self)
        body = json.dumps(answer).encode()
        self.send_response(503 if answer is None else 200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class KeepAliveHandler(Handler):
    protocol_version = "HTTP/1.1"


class Peer:
    def __init__(self, handler, cleanup):
        self.port = reserve_port(cleanup)
        self.handler = handler
        self.server = None
        cleanup.callback(self.stop)

    def start(self):
        server = Server(("127.0.0.1", self.port), self.handler)
        server.answer = self.answer
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        self.server = server

    def stop(self):
        if server := self.server:
            self.server = None
            server.shutdown()
            server.server_close()


class Issuer(Peer):
    name = "the issuer"

    def __init__(self, cleanup):
        # A connection that was kept alive would go on serving keys after a stop.
        super().__init__(Handler, cleanup)
        self.url = f"http://127.0.0.1:{self.port}"
        self.keys = []
        self.has_discovery = True

    def answer(self, request):
        if request.path == "/keys":
            return {"keys": [key.jwk for key in self.keys]}
        return {"issuer": self.url, "jwks_uri": f"{self.url}/keys"} if self.has_discovery else None


class Upstream(Peer):
    """Echoes the headers. It also notes the path, since a reply can be lost on its way back."""

    def __init__(self, cleanup):
        super().__init__(KeepAliveHandler, cleanup)
        self.reached = {}

    def answer(self, request):
        self.reached[request.path] = True
        # In hex, which the scrubber does not read.
        return [(name, value.encode().hex()) for name, value in request.headers.items()]
