"""Path following for small, dense nonlinear programs."""
