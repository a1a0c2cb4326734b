"""Starts itself under `ezauthz run` on a new terminal, types Ctrl-C and a line, and prints the end."""

import os
import pty
import signal
import sys
import urllib.request


def program():
    count = 0

    def interrupted(*_):
        nonlocal count
        count += 1
        os.write(1, b"interrupted\n")

    signal.signal(signal.SIGINT, interrupted)
    with open("/dev/tty") as terminal:
        os.write(1, b"ready\n")
        line = terminal.readline().strip()
    status = urllib.request.urlopen("http://api.test/").status
    print(f"read {line} after {count} SIGINT, and the proxy says {status}.")


def user():
    child, terminal = pty.fork()
    if child == 0:
        os.execvp("ezauthz", ["ezauthz", "run", "--", sys.executable, __file__, "program"])
    shown = b""
    for prompt, keys in [(b"ready", b"\x03"), (b"interrupted", b"hello\n"), (b".\r\n", b"")]:
        while prompt not in shown:
            shown += os.read(terminal, 1024)
        if keys:
            os.write(terminal, keys)
    print(shown.decode())
    os.waitpid(child, 0)


program() if sys.argv[1:] else user()
