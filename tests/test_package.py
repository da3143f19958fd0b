import ast
import re
from pathlib import Path

import pytest

import robustmix
from robustmix import datasets

ROOT = Path(__file__).parent.parent
LAYERS = [
    ["calculus", "exceptions"],
    ["messages"],
    ["solvers", "storage", "datasets"],
    ["families"],
    ["likelihoods"],
    ["estimators", "formula"],
    ["inference"],
    ["diagnostics"],
    ["results"],
    ["models"],
    ["saving"],
]


def test_imports_point_one_way():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names}
    package = Path(robustmix.__file__).parent
    for path in package.rglob("*.py"):
        if path.name in ("__init__.py", "api.py"):
            continue
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("robustmix."):
                other = node.module.split(".")[1]
                assert other == own or rank[other] < rank[own], (path, other)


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
