"""What the commands share: argument types, the choice of solver, and how they fail."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NoReturn

import graal_jax as gj

SOLVERS = {"auto": gj.Auto(), "agraal": gj.AGRAAL(), "accelerated": gj.Accelerated()}


class Failure(Exception):
    """Ends the command with this one line."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _number(kind: type, valid: Callable[[Any], bool], expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if valid(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return parse


count = _number(int, lambda n: 0 < n < 2**31, "a positive whole number")
seed = _number(int, lambda n: 0 <= n < 2**31, "a whole number from 0 to 2147483647")
tolerance = _number(float, lambda x: 0 < x < math.inf, "a positive number")
weight = _number(float, lambda x: 0 <= x < math.inf, "a number that is not negative")


def add(parser: argparse.ArgumentParser, flag: str, kind: Any, default: Any, text: str) -> None:
    parser.add_argument(flag, type=kind, default=default, help=f"{text} (default: {default})")


def add_solver(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--solver", choices=SOLVERS, default="agraal", help="(default: agraal)")


def add_stopping(parser: argparse.ArgumentParser, max_steps: int) -> None:
    add(parser, "--tol", tolerance, 1e-6, "the residual to reach")
    add(parser, "--max-steps", count, max_steps, "the most steps for one solve")


def advice(sol: gj.Solution) -> str:
    """The solution's message, in the command line's terms."""
    text = sol.message.replace(
        "Raise max_steps or continue with state=sol.state", "Raise --max-steps"
    )
    return text.replace("solver=gj.Auto()", "--solver auto")
