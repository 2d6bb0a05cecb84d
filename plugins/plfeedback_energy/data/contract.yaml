# A year of gas storage: 110 days to fill and 59 to empty. What is left at the end is worth nothing.
start: 2024-04-01
end: 2025-04-01
units: {volume: MWh, currency: EUR}
capacity: 1e6
injection: 9090.909090909
withdrawal: 16949.152542373
model: {mean_reversion: 1.9641, short_vol: 0.7877, long_vol: 0.4968}
