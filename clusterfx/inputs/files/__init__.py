"""Data files, as people really save them."""

from clusterfx.inputs.files.reading import read_data, read_file
from clusterfx.inputs.files.settings import FileData, Settings

__all__ = ["FileData", "Settings", "read_data", "read_file"]
