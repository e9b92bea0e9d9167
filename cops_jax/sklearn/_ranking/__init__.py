"""Which rows are ranked, and the routes from them to a band. Each route is a module of its own."""
