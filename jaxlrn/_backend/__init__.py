"""What depends on the compiler or the platform, behind names that say what is computed."""
