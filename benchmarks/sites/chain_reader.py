"""Answers questions about a home's chain, a line of JSON each. Starting `pouw` every time would load the CPU.

It runs on the home's own host, because LMDB tells its readers apart by their process IDs.
"""

import json
import sys

from pouw_ray import Chain

if __name__ == "__main__":
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        print(json.dumps(getattr(Chain.open(sys.argv[1]), method)(*arguments)), flush=True)
