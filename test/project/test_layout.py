import ast
import importlib
import re
import subprocess
import sys

import pytest
from helpers import ROOT

PACKAGE = ROOT / "safempc_ros"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield (node.module or "").split(".")[0]


def test_imports_point_towards_the_core():
    for path in PACKAGE.rglob("*.py"):
        area, used = path.relative_to(PACKAGE).parts[0], set(imports(path))
        assert area == "nodes" or "rclpy" not in used, path
        assert area != "core" or not used & {
            "plants",
            "learning",
            "nodes",
            "analysis",
            "studies",
        }, path
        assert "pickle" not in used, path


def test_the_reference_is_up_to_date():
    generated = subprocess.check_output(
        [sys.executable, ROOT / "scripts/reference.py"], text=True, timeout=60
    )
    assert (ROOT / "docs/reference.md").read_text() == generated, (
        "run scripts/reference.py > docs/reference.md"
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_functions_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for area, module, names in re.findall(
        r"`(core|learning|studies|nodes|plants)\.(\w+)\.([\w.]+)`", text
    ):
        found = importlib.import_module(f"safempc_ros.{area}.{module}")
        for name in names.split("."):
            found = getattr(found, name)


def test_the_guide_can_be_followed(tmp_path):
    from helpers import safempc

    text = (ROOT / "docs/your-robot.md").read_text()
    for language, name in (("python", "lift.py"), ("yaml", "lift.yaml")):
        (tmp_path / name).write_text(re.search(f"```{language}\n(.*?)```", text, re.DOTALL)[1])
    assert safempc("check", tmp_path / "lift.yaml").warnings == []
    result = safempc("sim", tmp_path / "lift.yaml", "--drive-back")
    assert result.status == 0
    assert result.episodes[-1]["cost"] < result.episodes[0]["cost"]
