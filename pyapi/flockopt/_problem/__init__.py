"""A cost with its constraint and regulariser, measured as a whole and outside any round."""
