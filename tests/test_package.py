import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import robustmix
from robustmix import datasets
from robustmix.exceptions import CATEGORIES

ROOT = Path(__file__).parent.parent
LAYERS = [
    ["_typing", "exceptions"],
    ["messages"],
    ["numerics", "datasets"],
    ["families", "data", "storage"],
    ["likelihoods"],
    ["estimators", "formula"],
    ["inference"],
    ["diagnostics", "saving"],
    ["results"],
    ["models"],
    ["formula.api"],
    ["sklearn"],
    [""],  # the package's own namespace
]
PACKAGE = Path(robustmix.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix("__init__").strip("."): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
}


def imported(tree):
    """Yield each of the package's modules that is imported anywhere in a syntax tree."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "Imports are absolute."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, _, name = f"{prefix}{alias.name}".partition(".")
                if top == "robustmix":
                    yield name if name in MODULES else name.rpartition(".")[0]


def test_imports_point_one_way():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names}

    def layer(module):
        return module if module in rank else module.split(".")[0]

    for module, tree in MODULES.items():
        for other in imported(tree):
            own, theirs = layer(module), layer(other)
            assert own == theirs or rank[theirs] < rank[own], f"{module} imports {other}"


def test_the_modules_have_no_import_cycle():
    TopologicalSorter({module: set(imported(tree)) for module, tree in MODULES.items()}).prepare()


def test_a_function_imports_only_what_needs_an_optional_package():
    def needs_jax(module):
        return any(
            isinstance(node, ast.Import) and node.names[0].name == "jax"
            for node in MODULES[module].body
        )

    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                assert all(map(needs_jax, imported(node))), f"{module}.{node.name}"


@pytest.mark.parametrize("name", datasets.names())
def test_each_data_set_is_described_and_credited(name):
    data, description = datasets.load(name), datasets.describe(name)
    assert f"{len(data):,}" in description
    assert set(data.columns) <= set(re.findall(r"\w+", description))
    assert "Source: " in description


def test_the_readme_shows_real_output(capsys):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", readme, re.S).groups()
    exec(code, {})
    assert capsys.readouterr().out.split() == shown.split()


def test_each_kind_of_warning_is_known_and_documented():
    page = (ROOT / "docs" / "input.md").read_text(encoding="utf-8")
    used = {
        node.args[0].value
        for tree in MODULES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "FitWarning"
        if node.args and isinstance(node.args[0], ast.Constant)
    }
    assert used <= set(CATEGORIES) <= set(re.findall(r"`([a-z-]+)`", page))
