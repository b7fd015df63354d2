"""Users' functions, traced and parted from the arrays that they close over."""
