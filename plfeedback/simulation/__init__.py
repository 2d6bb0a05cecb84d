"""Noise, the rollout, and the fast path that must agree with it."""
