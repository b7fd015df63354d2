"""Files and the streaming driver: the only code below the command line with side effects."""
