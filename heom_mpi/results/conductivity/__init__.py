"""Transport and optics, from a finished result."""
