# A perceptron of 14,410 parameters for the 8x8 digits. Tuned for 3 miners.
name: demo
model:
  layers:
    - flatten
    - dense: {units: 192, activation: relu}
    - dense: {units: 10}
  loss: cross_entropy
  initializer: xavier
optimizer: {type: sgd, learning_rate: 0.5}
schedule: {type: cosine, floor: 0.1}
tau: 0.02
batch_size: 32
stop: {epochs: 25}
test_fraction: 0.2
validation: {type: holdout, fraction: 0.1}
metrics: [accuracy, loss]
