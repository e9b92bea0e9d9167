"""A density of y for each row, from the training rows: the learner's networks and forest weights, stacked."""
