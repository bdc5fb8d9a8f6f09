"""The estimate of a solution's error, the checks, and the refinement that meets a target."""
