from plfeedback.cli.arguments import Parser, point, whole_number
from plfeedback.cli.output import chatter_to_stderr, print_estimate


def evaluate(args: list[str]) -> None:
    """Value a run's policy on fresh paths."""
    parser = Parser("evaluate", evaluate.__doc__)
    parser.add_run()
    parser.add_argument("--at", type=point, help="a starting state, such as 2,0 (default: the initial law)")
    parser.add_argument("--paths", type=whole_number, help="how many to simulate (default: a few seconds' worth)")
    parser.add_argument("--time_steps", type=whole_number, help="another grid than the run's")
    parser.add_argument("--seed", type=whole_number, help="another sample than the run's")
    parser.add_argument("--json", action="store_true", help="print JSON alone")
    options = parser.parse_args(args)

    from plfeedback.runs.loading import load

    with chatter_to_stderr():
        solution = load(options.run, problem=options.problem)
        estimate = solution.evaluate(options.at, paths=options.paths, time_steps=options.time_steps, seed=options.seed)
    print_estimate(solution, estimate, as_json=options.json)
