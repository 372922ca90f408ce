"""What every kernel may stand on: array types, borrowed memory, random draws and statuses."""
