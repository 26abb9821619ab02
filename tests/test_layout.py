import ast
import subprocess
import sys
from pathlib import Path

import jtsou

LAYERS = [
    "_plumbing",
    "_inputs",
    "_numerics",
    "_noise",
    "_engines",
    "_laws",
    "_models",
    "_simulation",
    "_pricing",
    "_calibration",
]


def test_imports_run_one_way():
    """Only a method that hands its work to a higher layer imports that, when it is called."""
    package = Path(jtsou.__file__).parent
    assert {x.name for x in package.glob("_[a-z]*") if x.is_dir()} == set(LAYERS)
    for depth, layer in enumerate(LAYERS):
        for file in (package / layer).rglob("*.py"):
            for node in ast.parse(file.read_text("utf-8")).body:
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
