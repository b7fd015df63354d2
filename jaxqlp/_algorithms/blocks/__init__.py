"""The pure steps of a pass over blocks of rows."""
