import queue
import sys

import grpc
from websockets.sync.client import connect

with connect(f"wss://localhost:{sys.argv[1]}/") as websocket:
    for word in ["one", "two"]:
        websocket.send(word)
        print(websocket.recv())

with grpc.secure_channel(f"localhost:{sys.argv[2]}", grpc.ssl_channel_credentials()) as channel:
    # Each message waits for the reply to the one before, so nothing may be held back.
    words = queue.SimpleQueue()
    replies = channel.stream_stream("/Echo/Talk")(iter(words.get, None), timeout=60)
    for word in [b"three", b"four"]:
        words.put(word)
        print(next(replies).decode())
    words.put(None)
    print(replies.code().name, replies.details())
