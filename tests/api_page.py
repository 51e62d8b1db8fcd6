"""Write `docs/api.md` from the docstrings: `python tests/api_page.py`."""

import dataclasses
import enum
import inspect
import re
import textwrap
from pathlib import Path

from test_interface import RESULTS, signature

import graal_jax as gj

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
HEAD = """<!-- Written from the docstrings by `python tests/api_page.py`. Edit those instead. -->

# API reference

Everything public is on this page, but for [`import graal_jax.pyomo`](path.md). Modules and names
that start with an underscore are private. The examples assume `import jax`,
`import jax.numpy as jnp` and `import graal_jax as gj`."""
SECTIONS = {
    "Solving": "solve minimize saddle fixed_point complementarity nash cone nash_gains",
    "Results": "Solution Status ConvergenceWarning",
    "Solvers": "Auto AGRAAL Accelerated InteriorPoint PrimalDual GRAAL",
    "Baselines": "baselines",
    "Optimizers": "optim",
    "Proxes": "prox",
    "Models": "problems",
    "Traffic": "traffic",
    "Tools": "batch sparse_matrix",
    "Plots": "plot",
}
TITLES = {"Args": "Arguments"}


def _listed(title, body):
    """A section of a docstring, such as `Args:`, as a list."""
    entries = re.split(r"\n(?=\S)", textwrap.dedent(body))
    lines = [re.sub(r"^([^:]+):", r"- `\1`:", " ".join(x.split())) for x in entries]
    return f"**{TITLES.get(title, title)}**\n\n" + "\n".join(lines)


def markdown(docstring):
    blocks = []
    for block in docstring.split("\n\n"):
        if section := re.fullmatch(r"(Args|Attributes|Raises|Warns):\n(.*)", block, re.S):
            block = _listed(*section.groups())
        blocks.append(f"```pycon\n{block}\n```" if block.startswith(">>>") else block)
    return "\n\n".join(blocks)


def _call(name, value):
    text = name + signature(value)
    return "```text\n" + textwrap.fill(text, 96, subsequent_indent="    ") + "\n```"


def _members(cls):
    """All solvers have the same methods, which are shown for the first."""
    if issubclass(cls, enum.Enum):
        texts = re.findall(r'(\w+) = (\d+)\n +"""(.*)"""', inspect.getsource(cls))
        yield "\n".join(f"- `{name}` ({code}): {text}" for name, code, text in texts)
    elif dataclasses.is_dataclass(cls) or cls in RESULTS:
        for name, value in inspect.getmembers(cls):
            if name[0] == "_" or not (name in vars(cls) or cls is gj.AGRAAL):
                continue
            if isinstance(value, property):
                yield f"**`.{name}`**: {inspect.getdoc(value)}"
            elif inspect.isfunction(value):
                call = name + re.sub(r"^\(self,? ?", "(", signature(value))
                yield f"**`.{call}`**: {markdown(inspect.getdoc(value))}"


def entry(name, value):
    if inspect.ismodule(value):
        yield markdown(inspect.getdoc(value))
        for member in value.__all__:
            yield from entry(f"{name}.{member}", getattr(value, member))
        return
    yield f"### `{name}`"
    if value not in RESULTS:
        yield _call(name, value)
    yield markdown(inspect.getdoc(value))
    if inspect.isclass(value):
        yield from _members(value)


def text():
    assert sorted(" ".join(SECTIONS.values()).split()) == sorted(gj.__all__)
    blocks = [HEAD, " · ".join(f"[{title}](#{title.lower()})" for title in SECTIONS)]
    for title, names in SECTIONS.items():
        blocks.append(f"## {title}")
        blocks += [x for name in names.split() for x in entry(f"gj.{name}", getattr(gj, name))]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text())
