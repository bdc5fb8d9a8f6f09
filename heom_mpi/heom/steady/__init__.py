"""The steady state, and the slow states that stationarity alone cannot fix."""
