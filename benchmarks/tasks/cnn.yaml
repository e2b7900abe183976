# A small convolutional network, trained with Adam.
name: cnn
model:
  layers: [
    conv2d: {filters: 16, kernel: 3}, batch_norm, relu, max_pool: {size: 2},
    conv2d: {filters: 32, kernel: 3}, batch_norm, relu, max_pool: {size: 2},
    flatten, dropout: {rate: 0.25}, dense: {units: 10},
  ]
optimizer: {type: adam, learning_rate: 0.001}
batch_size: 128
stop: {epochs: 5}
test_fraction: 0.3
validation: {type: holdout, fraction: 0.1}
