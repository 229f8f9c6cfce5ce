"""Published results beside ours: how they are compared, and how the comparison is kept and shown."""
