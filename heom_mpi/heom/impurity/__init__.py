"""An impurity problem, its equations, and what a rank keeps of them."""
