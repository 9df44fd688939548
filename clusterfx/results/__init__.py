"""Contrasts, intervals, tables and plots, written once for every design."""
