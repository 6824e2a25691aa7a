"""Imports run one way, in the order of the table in docs/architecture.md."""

import ast
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
LAYERS = [
    *("broker", "agents", "scenarios", "planning", "verification", "reference", "coordinator", "results", "engines"),
    *("federation", "live", "assembly", "api", "deploy", "report", "studies", "grid", "cli", "__init__", "__main__"),
]


def imports_between_layers():
    """Each as the importing file, its layer, and the layer that it imports."""
    for folder in ("broker", "agents", "scenarios", "saddlenet"):
        for path in (ROOT / folder).rglob("*.py"):
            name = path.relative_to(ROOT)
            layer = Path(name.parts[1]).stem if folder == "saddlenet" else folder
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("saddlenet."):
                    imported = node.module.split(".")[1]
                    if imported != layer:
                        yield name.as_posix(), layer, imported


def test_a_folder_imports_only_those_above_it_and_none_imports_a_plugin():
    imports = list(imports_between_layers())
    assert len(imports) > 500
    upwards = [(file, imported) for file, layer, imported in imports if LAYERS.index(imported) > LAYERS.index(layer)]
    assert upwards == []
    assert [file for file, _, imported in imports if imported == "grid"] == []
