format: 1
preset: null
scheme: exact
time_steps: 128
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
problem: {name: lost_sales, lead_time: 2, penalty: 9.0, holding_cost: 1.0, mean_demand: 2.0}
