"""One run: its record, metrics, file and plots."""
