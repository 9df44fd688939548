"""Drawing samples and assignments, and repeating an analysis many times."""
