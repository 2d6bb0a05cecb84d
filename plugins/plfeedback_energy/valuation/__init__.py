"""What stands beside a learned value: intrinsic values, an upper bound, and hedges."""
