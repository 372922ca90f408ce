"""A cost as a whole: its sums at a point, their quadratic model, and the accuracy of that."""
