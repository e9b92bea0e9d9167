"""A density of y for each row, from the training rows: mixture networks and forest weights, stacked."""
