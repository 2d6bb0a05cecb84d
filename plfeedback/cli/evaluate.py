from plfeedback.cli.arguments import Parser
from plfeedback.cli.output import chatter_to_stderr, print_estimate


def evaluate(args: list[str]) -> None:
    """Value a run's policy on fresh paths."""
    parser = Parser("evaluate", evaluate.__doc__)
    parser.add_run()
    parser.add_sample()
    options = parser.parse_args(args)

    from plfeedback.runs.loading import load

    with chatter_to_stderr():
        solution = load(options.run, problem=options.problem, policy=options.policy)
        estimate = solution.evaluate(options.at, paths=options.paths, time_steps=options.time_steps, seed=options.seed)
    print_estimate(solution, estimate, as_json=options.json)
