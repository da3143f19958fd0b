import ast
import re
from pathlib import Path

import pytest

import robustmix
from robustmix import datasets

ROOT = Path(__file__).parent.parent
LAYERS = [
    ["_typing", "exceptions"],
    ["messages"],
    ["numerics", "storage", "datasets"],
    ["families", "data"],
    ["likelihoods"],
    ["estimators", "formula"],
    ["inference"],
    ["diagnostics"],
    ["results"],
    ["models"],
    ["saving"],
]


# A saved file must name its loader, so these reach up to it.
UPWARD = {("models/base.py", "saving")} | {
    (f"results/{name}.py", "saving") for name in ("base", "robustified")
}


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [f"{prefix}{alias.name}".split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "robustmix")


def test_imports_point_one_way():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names}
    package, upward = Path(robustmix.__file__).parent, set()
    for path in package.rglob("*.py"):
        own = path.relative_to(package)
        if own.as_posix() not in ("__init__.py", "formula/api.py"):
            folder = own.parts[0].removesuffix(".py")
            others = set(imported_folders(path)) - {folder}
            upward |= {(own.as_posix(), other) for other in others if rank[other] >= rank[folder]}
    assert upward == UPWARD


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
