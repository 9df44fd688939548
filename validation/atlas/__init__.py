"""The coverage atlas: studies of many shapes, each simulated with a known truth."""
