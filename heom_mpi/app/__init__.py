"""What users call: the Python functions, the commands, and the batch tools."""
