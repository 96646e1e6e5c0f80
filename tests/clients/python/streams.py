"""Writes a stream with PyPI `durable-streams` while following it, and prints what came."""

import itertools
import json
import sys
import threading

import httpx
from durable_streams import DurableStream, stream

COUNT = 200


def main(url: str, live: str) -> None:
    client = httpx.Client(trust_env=False, timeout=60)
    handle = DurableStream.create(url, content_type="application/json", client=client)

    def write(numbers: range) -> None:
        for n in numbers:
            handle.append({"n": n, "text": " é\n"})

    write(range(1))
    with stream(url, offset="-1", live=live, client=client) as response:
        threading.Thread(target=write, args=(range(1, COUNT),)).start()
        print(json.dumps(list(itertools.islice(response.iter_json(), COUNT))), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
