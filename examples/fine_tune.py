"""Fine-tune a pretrained model on a table of texts, and export it for transformers.

python examples/fine_tune.py tickets.csv my-model
"""

import sys

from transformers import pipeline

import pouw_ray as pouw

data, folder = sys.argv[1:]
task = pouw.Task.from_pretrained("sentence-transformers/all-MiniLM-L6-v2", stop={"epochs": 2})

with pouw.Network.start(miners=2) as network:
    result = network.submit(pouw.Dataset.read(data), task).result()
print("before:", result.base_metrics)
print("after: ", result.test_metrics)

result.export(folder)
print(pipeline("text-classification", folder)("My card has not arrived"))
