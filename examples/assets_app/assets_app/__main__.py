"""Send some of the asset from the chain's client key: `python -m assets_app ACCOUNT AMOUNT`."""

import argparse
import sys

from assets_app import transfer
from bbext_client import Client, ClientError

parser = argparse.ArgumentParser(prog="python -m assets_app")
parser.add_argument("account")
parser.add_argument("amount", type=int)
parser.add_argument("--key", metavar="FILE", help="sign with this key")
arguments = parser.parse_args()

try:
    with Client(key=arguments.key) as client:
        receipt = client.submit(transfer(arguments.account, arguments.amount))
except ClientError as error:
    sys.exit(f"error: {error}")
print(f"Sent in block {receipt.height}; {bytes.fromhex(receipt.data).decode()} left.")
