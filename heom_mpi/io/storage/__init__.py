"""The package's own files: results, checkpoints and locks."""
