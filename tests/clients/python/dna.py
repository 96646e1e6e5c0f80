"""Streams with PyPI `apibara` and prints each message as a line of JSON."""

import argparse
import asyncio
import base64
import json

import grpc
from apibara.protocol import Cursor, DataFinality, StreamService


def position(cursor: Cursor) -> tuple[int, str]:
    return cursor.order_key, cursor.unique_key.hex()


async def follow(address: str, immutable: bool) -> None:
    channel = grpc.aio.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)])
    service = StreamService(channel)
    request = {"filter": b"", "finality": DataFinality.DATA_STATUS_ACCEPTED}
    if immutable:
        stream = service.stream_data_immutable(**request)
    else:
        client, stream = service.stream_data()
        await client.configure(**request)

    async for message in stream:
        if message.HasField("data"):
            payloads = [base64.b64encode(payload).decode() for payload in message.data.data]
            line = {"end": position(message.data.end_cursor), "payloads": payloads}
            print(json.dumps(line), flush=True)
        elif message.HasField("invalidate"):
            print(json.dumps({"invalidate": position(message.invalidate.cursor)}), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address")
    parser.add_argument("--immutable", action="store_true", help="use the one-way call")
    arguments = parser.parse_args()
    asyncio.run(follow(arguments.address, arguments.immutable))
