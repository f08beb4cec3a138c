"""What an engineer looks at besides the cost: settling, error, overshoot, peaks and the input's travel."""
