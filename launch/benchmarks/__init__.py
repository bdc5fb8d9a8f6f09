"""Speed and memory, each as a ratio of measurements from one run."""
