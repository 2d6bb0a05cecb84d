"""The fast path: a rollout and its gradient in one native, vectorised, threaded call.

`trace` records one step, written in ordinary torch, as a `graph` of scalar operations on a single path, and sets
aside the work that all paths share (`tables`). `lowering` turns each of torch's operations into nodes, by `formulas`.
`gradient` differentiates the graph, and `program` turns it into instructions: `steps` does all that for a transition.
`kernel.cpp` runs them on tiles of paths, one path in each vector lane. The kernel knows no problem, so `kernel.py`
compiles it once for a machine. Nothing outside this folder needs more than `FastEngine`, and
`soap` for the optimiser's step.

What a trace cannot be shown to follow is declined: `memory` watches writes and aliases, `escapes` watches what
reaches Python and autograd, and `steps` runs the step again in other circumstances. `guards` leaves to the kernel the
conditions that depend on the path.
"""

from plfeedback.simulation.fast.engine import FastEngine

__all__ = ["FastEngine"]
