"""First contact with an agency's files: what they are, a config for them, and whether they will do."""
