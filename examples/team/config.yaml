model:
  hidden_layer_sizes: {type: integer, low: 8, high: 64, log: true}
  activation: {type: categorical, choices: [relu, tanh]}
optimizer:
  solver: adam
  learning_rate_init: {type: real, low: 1.0e-4, high: 0.1, log: true}
  max_iter: 20
