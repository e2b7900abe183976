# The perceptron of the paper's proof of concept.
name: reference
model:
  layers: [flatten, dense: {units: 128}, relu, dense: {units: 64}, relu, dense: {units: 10}]
  initializer: xavier
optimizer: {type: sgd, learning_rate: 0.1}
tau: 0.06
batch_size: 100
stop: {epochs: 30}
test_fraction: 0.3
validation: {type: holdout, fraction: 0.1}
