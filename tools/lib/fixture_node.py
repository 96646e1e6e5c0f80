"""A JSON-RPC node on loopback with one made-up block, for tools/fixture. It prints its port."""

import json
from http.server import BaseHTTPRequestHandler, HTTPServer

HASH = "0x" + "11" * 32
ADDRESS = "0x" + "22" * 20
NO_UNCLES = "0x1dcc4de8dec75d7aab85b567b6ccd41ad312451b948a7413f0a142fd40d49347"
RESULTS: dict[str, object] = {
    "eth_chainId": "0x7",
    "eth_getBlockByNumber": {
        "number": "0x1",
        "hash": HASH,
        "parentHash": "0x" + "33" * 32,
        "sha3Uncles": NO_UNCLES,
        "timestamp": "0x1",
        "transactions": [{"hash": HASH, "transactionIndex": "0x4", "mint": "0x5"}],
    },
    "eth_getBlockReceipts": [
        {"transactionHash": HASH, "logs": [{"address": ADDRESS, "logIndex": "0x9"}]}
    ],
}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        call = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if isinstance(call, list):
            self.send_error(400)
            return
        self.send_response(200)
        self.end_headers()
        reply = {"id": call["id"], "result": RESULTS[call["method"]]}
        self.wfile.write(json.dumps(reply).encode())


server = HTTPServer(("127.0.0.1", 0), Handler)
print(server.server_port, flush=True)
server.serve_forever()
