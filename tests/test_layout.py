import ast
import subprocess
import sys
from pathlib import Path

import jtsou

LAYERS = [
    "_plumbing",
    "_inputs",
    "_approximation",
    "_variates",
    "_inversion",
    "_levy",
    "_engines",
    "_laws",
    "_mixtures",
    "_processes",
    "_pricing",
    "_calibration",
]


def test_imports_run_one_way():
    for depth, layer in enumerate(LAYERS):
        for file in (Path(jtsou.__file__).parent / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("jtsou"):
                    assert node.module.split(".")[1] in LAYERS[: depth + 1], file


def test_importing_changes_no_setting_and_loads_no_extra():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jtsou\n"
        "assert before == dict(jax.config.values)\n"
        "assert not {'matplotlib', 'pandas', 'numpyro', 'optax'} & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 2)"  # which fails once a backend has started
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
