"""A UDP sender that awaits each reply, waits as a saved policy says, and resends on a timeout.

aoi-gym echo
python sender.py policy.json 127.0.0.1:7447 --timeout 40
"""

import argparse
import os
import socket
import struct
import time
from contextlib import suppress

import aoi_gym

SECONDS = {"min": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def send_and_await_reply(connection: socket.socket, update: bytes, timeout: float) -> float | None:
    """Send an update, and return its round-trip time in seconds, or None after `timeout`."""
    sent = time.monotonic()
    with suppress(ConnectionError):  # A socket reports here that an earlier update was refused.
        connection.send(update)
    while (remaining := sent + timeout - time.monotonic()) > 0:
        connection.settimeout(remaining)
        with suppress(TimeoutError, ConnectionError):
            # The server may change the first four bytes. Replies to older updates are ignored.
            if connection.recv(2048)[4:] == update[4:]:
                return time.monotonic() - sent
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy", help="from aoi-gym trace --out, or a run's policy.json")
    parser.add_argument("address", help="HOST:PORT of a UDP echo server")
    parser.add_argument("--timeout", type=float, default=1000, help="in ms")
    parser.add_argument("--unit", choices=SECONDS, help="the policy's, if it states none")
    parser.add_argument("--updates", type=int, default=10)
    options = parser.parse_args()
    policy = aoi_gym.load_policy(options.policy)
    unit = getattr(policy, "unit", None) or options.unit
    if unit is None:
        parser.error("the policy states no unit of time; name it with --unit")

    host, _, port = options.address.rpartition(":")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as connection:
        connection.connect((host, int(port)))
        token = os.urandom(8)
        for number in range(options.updates):
            # This is the probe that `aoi-gym echo` answers. Put your own fresh reading here.
            update = struct.pack("!4s8sI", b"AoI?", token, number)
            delay = send_and_await_reply(connection, update, options.timeout / 1000)
            if delay is None:
                print("no reply in time, resending")
                continue
            wait = policy.wait(delay / SECONDS[unit]) * SECONDS[unit]
            print(f"took {1000 * delay:6.1f} ms, waiting {1000 * wait:6.1f} ms")
            time.sleep(wait)


if __name__ == "__main__":
    main()
