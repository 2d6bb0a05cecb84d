from plfeedback.cli.arguments import Parser


def export(args: list[str]) -> None:
    """Write a run's policy as ONNX, or for torch.export."""
    parser = Parser("export", export.__doc__)
    parser.add_run()
    parser.add_argument("file", help="a name that ends in .onnx or .pt2")
    options = parser.parse_args(args)

    from plfeedback.runs.loading import load

    solution = load(options.run, problem=options.problem, policy=options.policy)
    solution.export(options.file)
    states, controls = solution.problem.state_dim, solution.problem.controls.dim
    print(f"Wrote {options.file}: float32 t (batch,) and x (batch, {states}) give u (batch, {controls}).")
