format: 1
preset: null
scheme: exact
time_steps: 3
policy: {name: time_state, width: 4, depth: 2, activation: tanh, output_map: null,
  skip: true, cosines: 2, knots: null}
iterations: 120
batch_size: 64
optimizer: soap
optimizer_options: {}
learning_rate: 0.01
scheduler: decay
scheduler_options: {}
noise: sobol
adaptive: true
skip_rules: []
engine: fast
gradient: auto
objective: null
seed: 0
trainer: {}
problem: {name: 'problem.py:Wells'}
starts: 3
