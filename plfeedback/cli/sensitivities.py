import argparse
import json

from plfeedback.analysis.wording import unseen_paths, value_heading
from plfeedback.cli.arguments import Parser
from plfeedback.cli.output import chatter_to_stderr, numbers_of


def sensitivities(args: list[str]) -> None:
    """Differentiate a run's value by the initial state and the problem's parameters."""
    parser = Parser("sensitivities", sensitivities.__doc__)
    parser.add_run()
    parser.add_argument("--parameters", nargs="*", metavar="NAME", help="which ones (default: all real numbers)")
    parser.add_argument("--no_state", action="store_true", help="leave out the initial state")
    parser.add_argument("--step", type=_step, action="append", metavar="NAME=SIZE", help="how far to move a parameter")
    parser.add_sample(other_grids=False)
    options = parser.parse_args(args)

    from plfeedback.runs.loading import load

    with chatter_to_stderr():
        solution = load(options.run, problem=options.problem, policy=options.policy)
        result = solution.sensitivities(
            options.parameters,
            state=not options.no_state,
            steps=dict(options.step or ()),
            at=options.at,
            paths=options.paths,
            seed=options.seed,
        )
    if options.json:
        parameters = {name: numbers_of(estimate) for name, estimate in result.parameters.items()}
        derivatives = {"state": [*map(numbers_of, result.state)], "parameters": parameters}
        sample = {"paths": result.value.paths, "time_steps": result.value.time_steps}
        print(json.dumps(numbers_of(result.value) | derivatives | sample))
        return
    names = solution.problem.state_names or [f"x[{n}]" for n in range(len(result.state))]
    rows = {f"initial {name}": each for name, each in zip(names, result.state, strict=False)} | result.parameters
    print(f"{value_heading(solution.problem)}: {result.value}")
    print(f"Its derivatives with the policy held fixed, from {unseen_paths(solution.problem, result.value.paths)}:")
    for label, estimate in rows.items():
        print(f"  {label:<{max(map(len, rows))}}  {estimate}, standard error {estimate.stderr:.2g}")


def _step(text: str) -> tuple[str, float]:
    name, _, size = text.partition("=")
    try:
        return name, float(size)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a name and a size, such as fee=1e-4") from None
