"""Reads a contract with web3.py, polls a filter, and then has cryo write the chain to Parquet."""

import json
import sys
import time
from pathlib import Path

import cryo
import polars
from web3 import Web3

ABI = [
    {
        "type": "event",
        "name": "Stored",
        "inputs": [{"name": "value", "type": "uint256", "indexed": False}],
        "anonymous": False,
    },
    {
        "type": "function",
        "name": "value",
        "inputs": [],
        "outputs": [{"type": "uint256"}],
        "stateMutability": "view",
    },
]


def say(**line):
    print(json.dumps(line), flush=True)


url, address, folder = sys.argv[1:]
web3 = Web3(Web3.HTTPProvider(url))
contract = web3.eth.contract(Web3.to_checksum_address(address), abi=ABI)
events = contract.events.Stored.get_logs(from_block=0)
watcher = contract.events.Stored.create_filter(from_block="latest")
say(
    connected=web3.is_connected(),
    history=[event.args.value for event in events],
    state=contract.functions.value().call(),
    receipt=web3.eth.get_transaction_receipt(events[-1].transactionHash).blockNumber,
)
while not (new := watcher.get_new_entries()):
    time.sleep(0.02)
say(live=[event.args.value for event in new])

tables = {}
for name in ["blocks", "transactions", "logs"]:
    cryo.freeze(name, blocks=["0:5"], rpc=url, output_dir=folder, verbose=False)
    tables[name] = polars.read_parquet(next(Path(folder).glob(f"*__{name}__*.parquet")))
say(
    blocks=tables["blocks"].height,
    transactions=tables["transactions"].height,
    logs=[int.from_bytes(data) for data in tables["logs"]["data"]],
)
