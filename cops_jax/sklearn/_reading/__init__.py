"""Reading X, y and groups: what the user gave, checked against the fit, and as numbers."""
