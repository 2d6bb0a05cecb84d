import json

from plfeedback.cli.flags import answer_plain_help
from plfeedback.cli.output import chatter_to_stderr
from plfeedback.errors import InputError

_ONLY_FOR_A_RUN = ("run_dir", "resume", "trainer")


def check(args: list[str]) -> None:
    """Find a problem's mistakes before training."""
    answer_plain_help("check", check.__doc__, args)

    from plfeedback.cli.lightning import TrainingCLI
    from plfeedback.training.examination import examine

    cli = TrainingCLI("check", check.__doc__, args)
    with chatter_to_stderr():
        findings = examine(cli.problem, **{k: v for k, v in cli.solve_arguments.items() if k not in _ONLY_FOR_A_RUN})
    if findings.mistakes:
        raise InputError("\n".join(findings.mistakes))
    assert findings.settings is not None
    scheme, steps = findings.settings.scheme, findings.settings.time_steps
    if cli.config.json:
        print(json.dumps({"scheme": scheme, "time_steps": steps, "notes": findings.notes}))
        return
    print(f"Found no mistake in {type(cli.problem).__name__}, on {steps} steps ({scheme}).")
    for note in findings.notes:
        print(f"Note: {note}")
