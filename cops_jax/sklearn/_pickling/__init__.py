"""The plain state that pickles hold, and what those of earlier releases need."""
