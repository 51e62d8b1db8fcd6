"""Parse the command line, and turn a failure into one line and an exit code."""

import signal
import sys
import warnings
from collections.abc import Sequence

import jax

import graal_jax as gj
from graal_jax._cli import ampl, balls, cache, experiments, logistic, models, traffic
from graal_jax._cli.options import Failure, Parser

_COMMANDS = {"solve": models, "balls": balls, "logistic": logistic, "traffic": traffic}
_COMMANDS |= {"experiment": experiments}


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    text = "As a solver for Pyomo or AMPL: graal-jax STUB -AMPL [key=value ...]"
    parser = Parser(prog="graal-jax", description=gj.__doc__, epilog=text)
    parser.add_argument("-v", "--version", action="version", version=f"graal-jax {gj.__version__}")
    commands = parser.add_subparsers(required=True, dest="command", metavar="COMMAND")
    for command in _COMMANDS.values():
        command.register(commands)
    options = None if ampl.is_asked_for(argv, _COMMANDS) else parser.parse_args(argv)
    try:
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("ignore", gj.ConvergenceWarning)  # the commands report it
            ampl.run(argv) if options is None else options.run(options)
    except (Failure, ImportError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        print(f"graal-jax: error: {cause}", file=sys.stderr)
        return 1
    return 0


def run() -> None:
    # Python's own handler would wait for a compiled loop to end.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # A model is solved on the CPU, so there is no need to wait for a GPU, or to take its memory.
    is_model = sys.argv[1:2] == ["solve"] or ampl.is_asked_for(sys.argv[1:], _COMMANDS)
    if is_model and not jax.config.values["jax_platforms"]:
        jax.config.update("jax_platforms", "cpu")
    cache.enable()
    sys.exit(main())
