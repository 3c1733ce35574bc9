import ast
import graphlib

from tests.oracles import ROOT

PACKAGE = ROOT / "jax_utmost"
LAYERS = (
    "cli plot benchmark sweeps files calibration placement analysis search geometry "
    "directions admm bfgs models engine common"
)


def imports_of(path):
    """Each module of the package that a file imports, with the name that it takes from it."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((x.name, "") for x in node.names if x.name.startswith("jax_utmost."))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jax_utmost."):
            yield from ((node.module, each.name) for each in node.names)


def test_imports_point_down_and_take_nothing_private():
    layers = LAYERS.split()
    for path in PACKAGE.glob("*/**/*.py"):
        own = layers.index(path.relative_to(PACKAGE).parts[0])
        for module, name in imports_of(path):
            assert layers.index(module.split(".")[1]) >= own, (path, module)
            assert not name.startswith("_"), (path, name)


def test_only_the_commands_and_the_version_reach_for_the_top():
    for path in PACKAGE.glob("*/**/*.py"):
        text = path.read_text("utf-8").replace("from jax_utmost import __version__", "")
        top = "from jax_utmost import" in text or "import jax_utmost" in text
        assert not top or path.parent.name == "cli", path


def test_no_modules_import_each_other():
    """Imports inside functions count too, and so do those that are there only for types."""
    files = PACKAGE.glob("*/**/*.py")
    modules = {
        ".".join(x.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): x
        for x in files
    }
    graph = {
        name: {f"{a}.{b}" if f"{a}.{b}" in modules else a for a, b in imports_of(path)}
        for name, path in modules.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(modules)
