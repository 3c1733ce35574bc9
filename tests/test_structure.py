import ast

from tests.oracles import ROOT

ORDER = ["cli", "plot", "text", "sweeps", "files", "placement", "site", "design", "search"]
ORDER += ["admm", "finish", "models", "engine"]
LEAVES = "jax_utmost.text.tables", "jax_utmost.text.progress"


def test_imports_point_down_and_take_nothing_private():
    for path in (ROOT / "jax_utmost").glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jax_utmost."):
                below = ORDER.index(node.module.split(".")[1]) >= ORDER.index(path.parent.name)
                assert below or node.module in LEAVES, (path, node.module)
                assert not any(each.name.startswith("_") for each in node.names), path
