"""`graal-jax experiment NAME`: redo one of the paper's experiments.

Each has a module with `register(parser)`, and `run(options)`, which returns a figure and numbers.
"""

import functools
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from graal_jax._cli import options, output
from graal_jax._cli.experiments import balls, cournot, logistic, nonmonotone, tomography


def register(commands: Any) -> None:
    text = "redo an experiment of the paper, and write NAME.png and NAME.json"
    names = commands.add_parser("experiment", help=text, description=text).add_subparsers(
        required=True, dest="name", metavar="NAME"
    )
    for module in (cournot, tomography, balls, logistic, nonmonotone):
        name = module.__name__.rpartition(".")[2]
        parser = names.add_parser(name, help=module.__doc__, description=module.__doc__)
        options.add(parser, "--out", Path, Path("results"), "the folder to write to")
        options.add(parser, "--seed", options.seed, 0, "for the random data")
        options.add_solver(parser)
        parser.add_argument("--quick", action="store_true", help="small sizes, not the paper's")
        module.register(parser)
        parser.set_defaults(run=functools.partial(_run, module))


def _run(module: Any, given: Namespace) -> None:
    given.out.mkdir(parents=True, exist_ok=True)
    picture = given.out / f"{given.name}.png"
    output.check_figure(picture)
    figure, numbers = module.run(given)
    output.write_json(picture.with_suffix(".json"), numbers)
    output.write_figure(picture, figure)
    print(json.dumps(numbers, indent=2))
