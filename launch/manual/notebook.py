"""Run the manual's notebook."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import KernelManager
from nbclient import NotebookClient

from manual.pages import DOCS

PATH = DOCS / "tour.ipynb"


def executed() -> nbformat.NotebookNode:
    """The notebook with fresh outputs. Its kernel is this Python, and opens no network port."""
    notebook = nbformat.read(PATH, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        kernel = KernelManager(transport="ipc", ip=os.path.join(folder, "kernel"))
        kernel.kernel_spec.argv[0] = sys.executable
        client = NotebookClient(notebook, kernel, timeout=600, record_timing=False)
        return client.execute(cwd=folder, cleanup_kc=True)


if __name__ == "__main__":
    nbformat.write(executed(), Path(sys.argv[1]))
