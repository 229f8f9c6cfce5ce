"""What the searches find, and how that is shown."""
