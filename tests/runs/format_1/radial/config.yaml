format: 1
preset: null
scheme: platen
time_steps: 4
policy: {name: with_radius, width: 6, depth: 2, activation: tanh, output_map: null,
  skip: false, cosines: 0, knots: null}
iterations: 40
batch_size: 64
optimizer: soap
learning_rate: 0.02
scheduler: decay
noise: sobol
adaptive: true
engine: fast
seed: 0
objective: null
trainer: {}
problem: {name: radial}
