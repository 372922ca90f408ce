"""Loading modules, extras and compiled code when they are first needed."""
