import ast
import importlib
import re
import subprocess
import sys

import pytest
from helpers import ROOT

PACKAGE = ROOT / "safempc_ros"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


# A module may import from its own folder, and from those before it.
LAYERS = [
    ".",
    "core",
    "core/native",
    "core/model",
    "core/safety",
    "core/design",
    "core/planning",
    "urdf",
    "plants",
    "learning",
    "loop",
    "simulators",
    "bringup",
    "analysis",
    "analysis/measured",
    "nodes/common",
    "nodes/controller/inbox",
    "nodes/controller",
    "nodes",
    "studies",
    "studies/paper",
    "studies/bench",
    "studies/campaign",
    "commands",
]
ENTRY_POINTS = {"cli.py", "gym.py", "__main__.py"}
MOST_MODULES = 16


def imports(path):
    """The full name of everything that a module imports, as a tuple."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            base += tuple(filter(None, (node.module or "").split(".")))
            yield from ((*base, alias.name) for alias in node.names)


def folder_of(parts):
    while not PACKAGE.joinpath(*parts).is_dir():
        parts = parts[:-1]
    while parts and "/".join(parts) not in LAYERS:  # Other folders belong to their parent.
        parts = parts[:-1]
    return "/".join(parts) or "."


def test_imports_point_towards_the_core():
    upwards = set()
    for path in PACKAGE.rglob("*.py"):
        module = path.relative_to(PACKAGE)
        layer = (
            len(LAYERS) if str(module) in ENTRY_POINTS else LAYERS.index(folder_of(module.parts))
        )
        for root, *rest in imports(path):
            assert root != "pickle", module
            assert root != "rclpy" or module.parts[0] == "nodes", module
            if root == PACKAGE.name and LAYERS.index(folder_of(rest)) > layer:
                upwards.add((str(module), folder_of(rest)))
    assert not upwards


def test_no_folder_holds_too_many_modules():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert len([*folder.glob("[!_]*.py"), *folder.glob("*.c")]) <= MOST_MODULES, folder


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
            inner = hasattr(found, "__path__") and importlib.import_module(
                f"{found.__name__}.{name}"
            )
            found = inner or getattr(found, name)


def test_the_guide_can_be_followed(tmp_path):
    from helpers import safempc

    text = (ROOT / "docs/your-robot.md").read_text()
    for language, name in (("python", "lift.py"), ("yaml", "lift.yaml")):
        (tmp_path / name).write_text(re.search(f"```{language}\n(.*?)```", text, re.DOTALL)[1])
    assert safempc("check", tmp_path / "lift.yaml").warnings == []
    result = safempc("sim", tmp_path / "lift.yaml", "--drive-back")
    assert result.status == 0
    assert result.episodes[-1]["cost"] < result.episodes[0]["cost"]
