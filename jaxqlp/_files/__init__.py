"""Reading and writing files: one module for each format, behind `opening.open_matrix`."""
