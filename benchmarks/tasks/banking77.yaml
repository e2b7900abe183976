# MiniLM learns the 77 intents of BANKING77. Every setting that is not here is a default.
name: banking77
model:
  pretrained: sentence-transformers/all-MiniLM-L6-v2
batch_size: 32
stop: {epochs: 2}
test_fraction: 0.05
validation: {type: holdout, fraction: 0.05}
