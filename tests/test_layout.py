"""Rules that hold for all of the source."""

import ast

import grimp
from support.scripts import ROOT


def test_no_other_folder_imports_a_private_module():
    """A module whose name starts with an underscore belongs to its folder."""
    graph = grimp.build_graph("torch_sps", cache_dir=None)
    private = [module for module in graph.modules if module.rpartition(".")[2].startswith("_")]
    strays = [
        (importer, module)
        for module in private
        for importer in graph.find_modules_that_directly_import(module)
        if not f"{importer}.".startswith(module.rpartition(".")[0] + ".")
    ]
    assert private
    assert not strays


def test_no_tensor_is_made_on_the_default_device():
    """Which a user may have set to a GPU, while the code counts on the CPU."""
    factories = {"tensor", "arange", "linspace", "zeros", "ones", "full", "eye", "empty"}
    factories |= {"rand", "randn", "randint", "randperm"}
    factories = {f"torch.{name}" for name in factories}
    calls = [
        (f"{path.name}:{node.lineno}", {keyword.arg for keyword in node.keywords})
        for path in (ROOT / "torch_sps").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in factories
    ]
    assert calls
    assert not [place for place, keywords in calls if not keywords & {"device", None}]
