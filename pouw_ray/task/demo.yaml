# A perceptron of 9,610 parameters for the 8x8 digits. Tuned for 3 miners.
name: demo
model:
  layers:
    - flatten
    - dense: {units: 128, activation: relu}
    - dense: {units: 10}
  loss: cross_entropy
  initializer: xavier
optimizer: {type: sgd, learning_rate: 0.3}
schedule: {type: cosine, floor: 0.1}
tau: 0.03
batch_size: 16
stop: {epochs: 30}
test_fraction: 0.2
validation: {type: holdout, fraction: 0.1}
metrics: [accuracy, loss]
