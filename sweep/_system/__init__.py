"""The process's surroundings: limits, terminal, files and optional packages."""
