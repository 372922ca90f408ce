"""Reading what users pass: arrays, numbers, options and functions."""
