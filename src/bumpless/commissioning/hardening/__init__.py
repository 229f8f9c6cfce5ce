"""The search for a plan: what to switch to for each fault, and the evidence for it."""
