"""Dense linear algebra on small matrices and short vectors."""
