format: 1
preset: null
scheme: exact
time_steps: 10
policy: {name: target_levels, width: 4, depth: 2, cosines: 2}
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
problem:
  name: storage
  contract:
    start: '2024-04-01'
    end: '2025-04-01'
    units: {volume: MWh, currency: EUR}
    capacity: 1000000.0
    injection:
    - [0.0, 9090.909090909]
    withdrawal:
    - [0.0, 16949.152542373]
    model: {mean_reversion: 1.9641, short_vol: 0.7877, long_vol: 0.4968}
  curve:
  - ['2024-04-01', '2024-04-30', 27.64]
  - ['2024-05-01', '2024-05-31', 27.735]
  - ['2024-06-01', '2024-06-30', 27.825]
  - ['2024-07-01', '2024-07-31', 27.945]
  - ['2024-08-01', '2024-08-31', 28.075]
  - ['2024-09-01', '2024-09-30', 28.45]
  - ['2024-10-01', '2024-10-31', 29.185]
  - ['2024-11-01', '2024-11-30', 31.83]
  - ['2024-12-01', '2024-12-31', 32.8]
  - ['2025-01-01', '2025-01-31', 33.25]
  - ['2025-02-01', '2025-02-28', 33.29]
  - ['2025-03-01', '2025-03-31', 32.25]
