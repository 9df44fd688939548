"""Results as figures. Importing matplotlib is slow, so these are imported on first use."""
