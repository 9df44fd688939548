"""Working models that are learned, and cross-fitted over whole clusters."""
