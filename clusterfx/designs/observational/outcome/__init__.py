"""The outcome model: its columns at every exposure, its fit, and its mean predictions."""
