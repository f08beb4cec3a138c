"""The worst that a perturbation of the measurement can do, and a policy's gain."""
