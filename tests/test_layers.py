"""Imports point down the layers only."""

import ast
import re
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name

import pytest

from kaldi_bayes.cli.commands import COMMANDS
from tests.conftest import ROOT

LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__", "api"},
    {"stages"},
    {"recognition"},
    {"experiment"},
    {"jobs"},
    {"alignment", "evaluation"},
    {"text"},
    {"training"},
    {"online"},
    {"speaker"},
    {"inference"},
    {"acoustics"},
    {"transforms"},
    {"hmm"},
    {"io"},
    {"kernels"},
    {"settings"},
    {"options", "modes", "process", "stopping"},
    {"ragged"},
    {"arrays", "errors"},
    {"system"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
PACKAGE = ROOT / "kaldi_bayes"


def imports_in(source, package):
    """Yield the full name of everything imported, even inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def layer_of(module):
    return module.removesuffix(".py").split("/")[0]


def upward(module, names):
    ours = (name.split(".") for name in names if name.startswith("kaldi_bayes."))
    targets = {parts[1] if parts[1] in DEPTH else "__init__" for parts in ours}
    return sorted(target for target in targets if DEPTH[target] < DEPTH[layer_of(module)])


@pytest.fixture(scope="module")
def imports():
    modules = (path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
    return {
        module.as_posix(): set(
            imports_in(
                (PACKAGE / module).read_bytes(), ".".join(["kaldi_bayes", *module.parts[:-1]])
            )
        )
        for module in modules
    }


def importers(imports, library):
    return [
        module
        for module, names in imports.items()
        if any(name.split(".")[0] == library for name in names)
    ]


def test_every_module_has_a_layer(imports):
    assert {layer_of(module) for module in imports} <= set(DEPTH)


def test_no_import_points_up(imports):
    found = {module: upward(module, names) for module, names in imports.items()}
    assert {module: targets for module, targets in found.items() if targets} == {}


def test_no_modules_import_each_other_in_a_circle_even_for_annotations(imports):
    names = {f"kaldi_bayes.{path[:-3].replace('/', '.')}": path for path in imports}
    needs = {
        name: {part for full in imports[path] for part in (full, full.rpartition(".")[0])}
        for name, path in names.items()
    }
    order = TopologicalSorter({name: needs[name] & names.keys() for name in names}).static_order()
    assert set(order) == set(names)  # A circle raises an error that names its modules.


def test_the_check_sees_a_relative_import_inside_a_function():
    names = imports_in("def f():\n    from .. import hmm, errors", "kaldi_bayes.io")
    assert upward("io/tables.py", names) == ["hmm"]


def test_each_command_has_its_code_in_the_folder_that_declares_it():
    found = set()
    for path in PACKAGE.glob("stages/*/commands.py"):
        for module, name in re.findall(r'lazily\("([\w.]+)"(?:, "(\w+)")?\)', path.read_text()):
            family, last = module.split(".")
            assert family == path.parent.name
            assert callable(getattr(import_module(f"kaldi_bayes.stages.{module}"), name or last))
            found.add((name or last).replace("_", "-"))
    assert found == COMMANDS.keys() - {"link-recipe"}


def test_recognition_knows_no_job_and_writes_no_file(imports):
    names = {
        name for module in imports if layer_of(module) == "recognition" for name in imports[module]
    }
    assert not [name for name in names if re.search(r"\.jobs|Writer|\.outputs|tempfile", name)]


def test_only_kernels_import_numba(imports):
    assert {layer_of(module) for module in importers(imports, "numba")} == {"kernels"}


def test_only_one_io_module_imports_kaldiio(imports):
    assert [layer_of(module) for module in importers(imports, "kaldiio")] == ["io"]


def test_only_one_module_knows_the_operating_system(imports):
    for library in ("fcntl", "resource", "msvcrt", "ctypes", "psutil"):
        assert importers(imports, library) == ["system.py"]
    unportable = re.compile(
        r"sys\.platform|os\.(name|fork|getuid|killpg|pread|pwrite|setpg\w+|sysconf)\b"
        r"|signal\.(pthread_kill|SIG(?!INT|TERM|_))|preexec_fn|pass_fds|start_new_session"
    )
    found = [name for name in imports if unportable.search((PACKAGE / name).read_text("utf-8"))]
    assert found == ["system.py"]


def test_only_the_kernel_cache_imports_pickle(imports):
    assert importers(imports, "pickle") == ["kernels/cache.py"]


def test_the_layers_that_help_loads_need_only_the_standard_library(imports):
    light = {"settings", "options", "modes", "process", "errors", "stopping"}
    allowed = (
        *(f"{name}." for name in sys.stdlib_module_names),
        *(f"kaldi_bayes.{n}." for n in (*light, "system")),
    )
    assert [
        (module, name)
        for module, names in imports.items()
        for name in names
        if layer_of(module) in light and not f"{name}.".startswith(allowed)
    ] == []
