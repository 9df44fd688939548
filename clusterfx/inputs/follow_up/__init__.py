"""The events and times behind a rate, a risk or a restricted mean."""
