"""Repeating an analysis many times: on new studies, or on resampled clusters."""
