"""The streaming driver: blocks, passes, checkpoints and progress."""
