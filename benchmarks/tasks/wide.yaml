# Large enough that arithmetic, not messages, sets the pace.
name: wide
model:
  layers: [flatten, dense: {units: 1024}, relu, dense: {units: 1024}, relu, dense: {units: 10}]
  initializer: xavier
optimizer: {type: sgd, learning_rate: 0.1}
tau: 0.01
batch_size: 512
stop: {epochs: 10}
test_fraction: 0.3
validation: {type: holdout, fraction: 0.1}
