"""Prints the hashes that golden.json pins: `python -m tests.chain.work.graph.golden`."""

import json

import numpy as np

from chain.codec import encode
from chain.crypto.hashes import hash_bulk
from chain.work import Backend
from tests.chain.work.graph.examples import GRAPHS, make_features, open_executor, run


def compute_hashes(graph, backend):
    executor = open_executor(graph, backend)
    results = [each for size in ((3, 9), (1, 1)) for each in run(executor, make_features(graph, *size))]
    # Only a NaN's bits may differ between back ends.
    assert all(np.isfinite(each).all() for each in results)
    computed = b"".join(each.tobytes() for each in results)
    return {"graph": hash_bulk(encode(graph)).hex(), "results": hash_bulk(computed).hex()}


if __name__ == "__main__":
    print(json.dumps({name: compute_hashes(graph, Backend()) for name, graph in GRAPHS.items()}, indent=2))
