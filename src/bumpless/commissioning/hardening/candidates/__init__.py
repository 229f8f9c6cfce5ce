"""Where the structures come from that a search tries."""
