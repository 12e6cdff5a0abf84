"""The door: arguments are read and checked here, once."""
