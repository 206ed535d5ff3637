"""The Gaussian approximation: the extended Kalman filter and smoother."""
