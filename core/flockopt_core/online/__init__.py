"""Online gradient descent."""
