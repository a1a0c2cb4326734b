"""A WebSocket server and a gRPC server over TLS. Prints their ports, and then each call's key."""

import ssl
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from websockets.sync.server import serve


def websocket(connection):
    print("websocket", connection.request.headers["authorization"], flush=True)
    for message in connection:
        connection.send(message.upper())


def talk(messages, context):
    key = dict(context.invocation_metadata())["authorization"]
    print("grpc", key, flush=True)
    for message in messages:
        yield message.upper()
    context.abort(grpc.StatusCode.UNAUTHENTICATED, f"bad key: {key}")


tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain("tls.crt", "tls.key")
sockets = serve(websocket, "127.0.0.1", 0, ssl=tls)
threading.Thread(target=sockets.serve_forever, daemon=True).start()

methods = {"Talk": grpc.stream_stream_rpc_method_handler(talk)}
calls = grpc.server(ThreadPoolExecutor(2), [grpc.method_handlers_generic_handler("Echo", methods)])
pair = (Path("tls.key").read_bytes(), Path("tls.crt").read_bytes())
port = calls.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
calls.start()

print(sockets.socket.getsockname()[1], port, flush=True)
sys.stdin.read()
sockets.shutdown()
calls.stop(0).wait()
