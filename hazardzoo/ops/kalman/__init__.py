"""The Kalman filter for a sum of OU processes that is seen daily, with noise."""
