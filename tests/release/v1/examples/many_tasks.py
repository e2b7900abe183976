"""Compare learning rates. The tasks are all paid for at once, and train side by side."""

import pouw_ray as pouw

digits = pouw.Dataset.digits()

with pouw.Network.start(miners=2) as network:
    jobs = {}
    for rate in (0.001, 0.02, 0.4):
        settings = {"optimizer": {"type": "sgd", "learning_rate": rate}, "stop": {"epochs": 3}}
        jobs[rate] = network.submit(digits, pouw.Task.from_dict(settings))
    accuracies = {rate: job.result().test_metrics["accuracy"] for rate, job in jobs.items()}

for rate, accuracy in accuracies.items():
    print(f"learning rate {rate}: accuracy {accuracy:.3f}")
print(f"best: {max(accuracies, key=accuracies.__getitem__)}")
