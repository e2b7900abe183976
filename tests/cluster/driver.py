"""Runs on the head. It prints the task's status as JSON lines, and saves the data and the result."""

import json

import numpy as np

import pouw_ray as pouw

features = np.random.default_rng(0).normal(size=(1_200, 4))
sides = np.where(features[:, 0] + features[:, 1] > 0, "above", "below")
np.savetxt("points.csv", np.column_stack([features, sides]), "%s", ",", header="a,b,c,d,side", comments="")
task = pouw.Task.from_dict({"stop": {"epochs": 150}, "batch_size": 32})

with pouw.Network.connect("auto") as network:
    job = network.submit(pouw.Dataset.read("points.csv", target="side"), task)
    result = job.result(timeout=400, on_status=lambda status: print(json.dumps(status), flush=True))
result.save("result")
