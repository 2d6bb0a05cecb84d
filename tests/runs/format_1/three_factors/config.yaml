format: 1
preset: null
scheme: exact
time_steps: 8
policy: {name: target_levels, width: 32, depth: 2, cosines: 16}
iterations: 120
batch_size: 256
optimizer: soap
optimizer_options: {}
learning_rate: 0.02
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
problem:
  name: storage
  contract:
    valuation_date: '2025-03-01'
    start: '2025-03-28'
    end: '2025-04-05'
    units: {volume: MWh, currency: EUR}
    model: {mean_reversion: 9.0, short_vol: 1.2, long_vol: 0.3, correlation: 0.2,
      seasonal_vol: 0.2}
    capacity: 100.0
    injection:
    - [0.0, 30.0]
    withdrawal:
    - [0.0, 50.0]
    injection_cost: 0.1
  curve:
  - ['2025-03-01', '2025-03-31', 30.0]
  - ['2025-04-01', '2025-04-30', 31.5]
