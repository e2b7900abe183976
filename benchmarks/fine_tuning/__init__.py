"""Pretrained models through `pouw train`, beside plain PyTorch with the same rows and settings.

python -m benchmarks.fine_tuning --data FOLDER [--kill-miner] [--no-peer] [WORKLOAD ...]

FOLDER holds `banking77/train.csv`, `banking77/test.csv` and `shakespeare.txt`; docs/benchmarks.md says where
they come from. The models are downloaded on first use.
"""
