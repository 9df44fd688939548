"""The simulations and comparisons behind docs/validation.md."""
