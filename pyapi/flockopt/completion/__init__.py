"""Predicting the missing entries of a low-rank matrix whose entries arrive as a stream."""

from flockopt.completion._model import MatrixCompletion

__all__ = ["MatrixCompletion"]
