"""What is kept on disk: saved bands, the plain state of pickles, and the pickles of earlier releases."""
