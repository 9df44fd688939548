"""Whether the power that is planned is the power that real fits have."""
