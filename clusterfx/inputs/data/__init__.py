"""A table's columns, their labels and their gaps."""
