"""Train the architecture of a `torch.nn.Sequential`, and get a plain module back."""

import torch
from torch import nn

import pouw_ray as pouw

torch.manual_seed(0)


def make_rings(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Points inside and outside a circle, which no straight line tells apart."""
    points = torch.randn(count, 2)
    return points, (points.norm(dim=1) > 1.2).long()


# Only the layers are taken. The first weights come from the chain, so that anyone can replay the training.
layers = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 2))
task = pouw.Task.from_module(layers, optimizer={"type": "adam", "learning_rate": 0.02}, stop={"epochs": 10})

with pouw.Network.start(miners=2) as network:
    model = network.submit(pouw.Dataset.from_arrays(*make_rings(1_000)), task).result().model

points, rings = make_rings(500)
print(model)
print(f"accuracy on new points: {(model(points).argmax(dim=1) == rings).float().mean():.3f}")
