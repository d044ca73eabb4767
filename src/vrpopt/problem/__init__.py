"""What is to be optimized: variables, their scaling, constraints, and how outputs combine."""
