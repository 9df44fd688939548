"""What the user sees of a fit: its tables, notes, summaries and plots, for every design alike."""
