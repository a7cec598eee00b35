"""The codes in the manual are public, so the source must give each of them and no other."""

import ast
import re

from support import ROOT

SOURCE_NODES = [
    node
    for path in (ROOT / "nparld_missing").rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
]
DOCUMENTED_CODES = re.findall(
    r"^\| `([\w-]+)` \|", (ROOT / "docs" / "diagnostics.md").read_text("utf-8"), re.MULTILINE
)


def list_strings(nodes):
    return {node.value for node in nodes if isinstance(node, ast.Constant)}


def test_every_documented_code_occurs_in_the_source():
    assert len(DOCUMENTED_CODES) == len(set(DOCUMENTED_CODES)) > 100
    assert set(DOCUMENTED_CODES) - list_strings(SOURCE_NODES) == set()


def test_every_code_argument_in_the_source_is_documented():
    arguments = [n.value for n in SOURCE_NODES if isinstance(n, ast.keyword) and n.arg == "code"]
    assert len(arguments) > 100
    assert list_strings(arguments) - set(DOCUMENTED_CODES) == set()
