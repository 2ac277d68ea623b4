"""A module whose name starts with an underscore belongs to its folder."""

import grimp


def test_no_other_folder_imports_a_private_module():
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
