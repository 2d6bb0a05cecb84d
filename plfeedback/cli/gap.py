from plfeedback.cli.arguments import Parser
from plfeedback.cli.output import chatter_to_stderr, print_estimate


def gap(args: list[str]) -> None:
    """Measure how far a run's policy is from the best one."""
    parser = Parser("gap", gap.__doc__)
    parser.add_run()
    parser.add_sample(other_grids=False, paths="how many to solve with foresight, from 16 up (default: a few hundred)")
    options = parser.parse_args(args)

    from plfeedback.analysis.solution import current_estimate
    from plfeedback.runs.loading import load

    with chatter_to_stderr():
        solution = load(options.run, problem=options.problem, policy=options.policy)
        print("Measuring the gap")
        found = solution.gap(at=options.at, paths=options.paths, seed=options.seed)
        estimate = (options.at is None and current_estimate(solution)) or solution.evaluate(options.at)
    print_estimate(solution, estimate, as_json=options.json, gap=(found, ""))
