"""From a config's keys to a checked calculation."""
