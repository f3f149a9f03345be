"""One module for each value of `task`, with a function `main(run)` that returns the objective."""
