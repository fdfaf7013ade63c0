"""The Frank-Wolfe loop, and a folder for each family of update rules."""
