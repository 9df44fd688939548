"""Repeating an analysis many times: on new studies, resampled clusters or other assignments."""
