"""A seeded city that writes the files an agency would bring, and its ground truth."""
