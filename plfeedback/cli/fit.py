import shlex
import sys
from pathlib import Path

from plfeedback.cli.output import chatter_to_stderr, print_estimate


def fit(args: list[str]) -> None:
    """Train a policy, and value it on fresh paths."""
    from plfeedback.cli.lightning import TrainingCLI
    from plfeedback.training.solve import solve

    cli = TrainingCLI("fit", fit.__doc__, args)
    with chatter_to_stderr():
        solution = solve(cli.problem, **cli.solve_arguments)
    assert solution.estimate is not None
    print_estimate(solution, solution.estimate, as_json=cli.config.json, run=str(solution.run_dir))
    if not cli.config.json:
        # The environment may not be activated.
        beside_python = Path(sys.executable).with_name("tensorboard")
        tensorboard = str(beside_python) if beside_python.exists() else "tensorboard"
        print(f"Run: {solution.run_dir}")
        print(f"Training curves: {shlex.join([tensorboard, '--logdir', str(solution.run_dir)])}")
