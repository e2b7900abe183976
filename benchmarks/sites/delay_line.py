"""Makes two tap devices, and passes each frame from one to the other after a delay, until stdin closes.

Usage: delay_line.py TAP TAP MILLISECONDS

Many kernels lack netem. With offloads on, a run of TCP segments crosses as one frame and nobody computes a
checksum, which makes this cheaper than a filter that sees every packet.
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

# From linux/if_tun.h.
_TUNSETIFF, _TUNSETOFFLOAD = 0x400454CA, 0x400454D0
_IFF_TAP, _IFF_NO_PI, _IFF_VNET_HDR = 0x2, 0x1000, 0x4000
_TUN_F_CSUM, _TUN_F_TSO4 = 0x1, 0x2
_MAX_FRAME_BYTES = 1 << 17
# Waking up costs more than a frame does, so a busy line works in rounds. Each may hold a frame back.
_ROUND_SECONDS, _BUSY_FRAMES = 0.002, 4


def _open_tap(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TAP | _IFF_NO_PI | _IFF_VNET_HDR))
    fcntl.ioctl(tap, _TUNSETOFFLOAD, _TUN_F_CSUM | _TUN_F_TSO4)
    return tap


def _carry(first: int, second: int, delay_seconds: float) -> None:
    """The rate limits ahead of both taps bound the queue."""
    other, stdin = {first: second, second: first}, sys.stdin.fileno()
    in_flight: deque[tuple[float, int, bytes]] = deque()
    while True:
        wait = max(in_flight[0][0] - time.monotonic(), 0) if in_flight else None
        ready = select.select([first, second, stdin], [], [], wait)[0]
        if stdin in ready:
            return
        now = time.monotonic()
        for tap in ready:
            with suppress(BlockingIOError):
                while True:
                    in_flight.append((now + delay_seconds, other[tap], os.read(tap, _MAX_FRAME_BYTES)))
        while in_flight and in_flight[0][0] <= now:
            _, tap, frame = in_flight.popleft()
            # A tap that is down refuses the frame, which is then lost as on a wire.
            with suppress(OSError):
                os.write(tap, frame)
        if len(in_flight) >= _BUSY_FRAMES:
            time.sleep(min(_ROUND_SECONDS, delay_seconds))


if __name__ == "__main__":
    taps = _open_tap(sys.argv[1]), _open_tap(sys.argv[2])
    # Busy sites must not lengthen the round trip.
    with suppress(PermissionError):
        os.nice(-15)
    print("ready", flush=True)
    _carry(*taps, float(sys.argv[3]) / 1000)
