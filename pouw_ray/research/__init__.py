"""For those who study the protocol: cheaters of their own, and simulated runs from a script.

Two names here are public, as `pouw_ray.CheatingMiner` and `pouw_ray.simulate`. They deal only in NumPy
arrays, numbers and plain dicts, so a researcher's script keeps working when the protocol's records change.

- `cheating_miner.py` is the class that a script subclasses. Start there.
- `adapter.py` makes a real miner role of such a class, and checks all that its hooks return.
- `arguments.py` checks `roles=` and `params=`, which `simulate` and `Network.start` share.
- `simulation.py` is `simulate`: it picks or builds a scenario, and runs it in `actors.simulator`.
- `findings.py` reads from the finished run who gained, who lost, and how good the model is.

docs/simulator.md has a worked example.
"""
