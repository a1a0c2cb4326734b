import subprocess
import sys

import httpx
import requests

url = sys.argv[1]
assert sys.version_info >= (3, 13), "its checks of certificates are strict"

with requests.Session() as session:
    print(session.post(f"{url}/ok", data=b"x" * 3_000_000).text)
    print(session.get(f"{url.replace('https:', 'http:')}/ok").text)
    error = session.get(f"{url}/error")
    print(error.status_code, error.headers["x-echo"], error.json()["error"]["message"])

with httpx.Client(http2=True) as client:
    reply = client.get(f"{url}/ok")
    print(reply.http_version, reply.text, flush=True)

# A child, which inherits no descriptor, and the standard library's own client.
child = f"import urllib.request; print(urllib.request.urlopen('{url}/ok').read().decode())"
subprocess.run([sys.executable, "-c", child], check=True)
