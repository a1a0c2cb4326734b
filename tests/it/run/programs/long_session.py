"""Keeps one session busy until the API reports the renewed token's header. No request may fail."""

import sys
import time

import requests

with requests.Session() as session:
    first = session.get(f"{sys.argv[1]}/whose")
    print(first.status_code, first.text, flush=True)
    input()
    while (reply := session.get(f"{sys.argv[1]}/whose")).text == first.text:
        reply.raise_for_status()
        time.sleep(0.05)
    print(reply.status_code, reply.text)
