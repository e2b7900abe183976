"""Ways to damage an encoding."""

from random import Random

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

# MessagePack's heads: nil, booleans, extensions, floats, long integers, and containers of every size.
_HEADS = (0x00, 0x80, 0x90, 0x91, 0xA1, 0xFF, *range(0xC0, 0xE0))

# Hypothesis picks only the seed, since its own draws cost a hundred times what a decoder does.
RANDOMS = st.integers(0, 2**32).map(Random)
fuzz = settings(
    max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def mutate(data: bytes, random: Random) -> bytes:
    for _ in range(random.choice([1, 1, 2, 3])):
        start, head = random.randint(0, len(data)), bytes([random.choice(_HEADS)])
        patch = random.choice(
            [random.randbytes(1), random.randbytes(random.randint(0, 4)), head, head + b"\xff" * 8]
        )
        data = data[:start] + patch + data[start + random.choice([0, 1, len(patch), len(patch), len(data)]) :]
    return data


def change_each_byte(data: bytes):
    for index, byte in enumerate(data):
        for other in {byte ^ 1, 0x00, 0x7F, 0xC0} - {byte}:
            yield data[:index] + bytes([other]) + data[index + 1 :]
