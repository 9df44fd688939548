"""CONTRIBUTING.md's recipes work as written, on a copy of the package."""

import os
import re
import shutil
import subprocess
import sys

from support import REFERENCE, ROOT

PAGE = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
NEW_FILES = re.findall(r"(?s)```python\n# (clusterfx/\S+\.py)\n(.*?)```", PAGE)
LISTINGS = re.findall(
    r"(?s)```python\n# in (\S+)\n(from .*?)\n\n.*?\{\n    \.\.\.,\n(.*?)\}\n```", PAGE
)


def test_an_estimator_for_each_design_needs_one_file_and_one_listing(tmp_path):
    assert len(NEW_FILES) == len(LISTINGS) == 4
    for name in ("clusterfx", "tests", "validation"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("pyproject.toml", "conftest.py"):
        shutil.copy(ROOT / name, tmp_path)
    for path, code in NEW_FILES:
        assert not (tmp_path / path).exists()
        (tmp_path / path).write_text(code, "utf-8")
    for path, imported, entry in LISTINGS:
        source = (tmp_path / path).read_text("utf-8")
        source = source.replace("\nfrom clusterfx", f"\n{imported}\nfrom clusterfx", 1)
        (tmp_path / path).write_text(source.replace("\n}\n", f"\n{entry}}}\n", 1), "utf-8")

    names = [entry.split('"')[1] for _, _, entry in LISTINGS]
    command = [sys.executable, "-m", "pytest", "tests/designs/test_common_checks.py", "-v"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "CLUSTERFX_REFERENCE": str(REFERENCE)}
    options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
    done = subprocess.run([*command, "-k", " or ".join(names)], **options)
    assert done.returncode == 0, done.stdout
    for name in names:
        assert done.stdout.count(f"-{name}] PASSED") >= 9
