"""Matrix completion: observed entries, the costs on them, and their faster steps."""
