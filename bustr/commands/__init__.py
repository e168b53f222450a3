"""The commands of the CLI. Each imports what is slow to load only when it runs."""
