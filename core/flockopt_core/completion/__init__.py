"""Streaming matrix completion: the store of ratings, and the sparse parts of a step."""
