"""Throughout the package, a class's name or a constant's means one thing."""

import ast
import collections
from pathlib import Path

import graal_jax as gj


def definitions(path):
    """Each name, without a leading underscore, and what tells it from a namesake."""
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.ClassDef):
            yield node.name.lstrip("_"), str(path)
        elif isinstance(node, ast.Assign):
            names = getattr(node.targets[0], "elts", node.targets)
            is_split = len(names) > 1 and isinstance(node.value, ast.Tuple)
            values = node.value.elts if is_split else [node.value] * len(names)
            for name, value in zip(names, values, strict=True):
                if isinstance(name, ast.Name) and name.id.isupper():
                    yield name.id.lstrip("_"), ast.unparse(value)


def test_no_name_has_two_meanings():
    meanings = collections.defaultdict(set)
    for path in Path(gj.__file__).parent.rglob("*.py"):
        for name, meaning in definitions(path):
            meanings[name].add(meaning)
    assert "Solver" in meanings and "GOLDEN_RATIO" in meanings
    assert {name: each for name, each in meanings.items() if len(each) > 1} == {}
