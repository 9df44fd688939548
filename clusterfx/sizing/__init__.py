"""Sizing a study before it is run: its power, and the pilot figures that power needs."""
