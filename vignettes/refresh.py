"""Rerun the vignettes and store their outputs: `python vignettes/refresh.py [NAME ...]`."""

import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

import clusterfx as cfx

FOLDER = Path(__file__).resolve().parent
KINDS = "|".join(kind.__name__ for kind in cfx.ClusterfxWarning.__subclasses__())
WARNING = re.compile(rf"(?:{KINDS}): .*\n(?:(?:\S| {{3}}).*\n)*?(?=  \S|\Z)")


def run(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs. Of standard error it keeps our warnings' own words."""
    notebook = nbformat.read(path, as_version=4)
    kept = dict(notebook.metadata)
    with tempfile.TemporaryDirectory() as scratch:
        options = {"timeout": 300, "record_timing": False, "store_widget_state": False}
        client = NotebookClient(notebook, resources={"metadata": {"path": scratch}}, **options)
        inline = "module://matplotlib_inline.backend_inline"
        client.execute(env=os.environ | {"PYTHONPATH": str(FOLDER.parent), "MPLBACKEND": inline})
    notebook.metadata = kept
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        errors = "".join(o.text for o in cell.outputs if o.get("name") == "stderr")
        said = "".join(WARNING.findall(errors))
        cell.outputs = [o for o in cell.outputs if o.get("name") != "stderr"]
        if said:
            cell.outputs.insert(0, nbformat.v4.new_output("stream", name="stderr", text=said))
    return notebook


if __name__ == "__main__":
    for path in [FOLDER / f"{name}.ipynb" for name in sys.argv[1:]] or FOLDER.glob("*.ipynb"):
        nbformat.write(run(path), path)
