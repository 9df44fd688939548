"""One folder for each study design. Designs never import one another."""
