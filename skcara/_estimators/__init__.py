"""scikit-learn's side of the package: validation, fitted state and tags."""
