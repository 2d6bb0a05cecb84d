# A fast cavern, a slow field and a swing, behind one pipeline. A part may also be the name of its own file.
kind: portfolio
start: 2024-10-01
end: 2025-01-01
units: {volume: MWh, currency: EUR}
model: {mean_reversion: 7, short_vol: 1.0, long_vol: 0.3}
injection: 12000
withdrawal: 20000
contracts:
  - {name: cavern, capacity: 100000, injection: 10000, withdrawal: 15000, injection_cost: 0.4}
  - {name: field, capacity: 300000, injection: 6000, withdrawal: 9000, injection_cost: 0.1, final_inventory: 0}
  - {name: supply, kind: swing, strike: 31, daily_max: 5000, total_min: 150000, total_max: 300000}
