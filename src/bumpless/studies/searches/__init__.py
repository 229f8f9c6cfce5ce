"""Studies that choose their next runs from those so far: rare trips, worst cases, sensitivity and maps."""
