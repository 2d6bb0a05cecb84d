format: 1
preset: null
scheme: platen
time_steps: 3
policy: {name: per_step, width: 3, depth: 2, activation: tanh, output_map: null, skip: true}
iterations: 40
batch_size: 64
optimizer: soap
learning_rate: 0.01
scheduler: decay
noise: sobol
adaptive: true
engine: fast
seed: 0
objective: entropic:0.5
trainer: {}
problem: {name: 'problem.py:Tank', leak: 0.7}
