"""Running a method: steppers, the loop to a tolerance, and the processes that share a run."""
