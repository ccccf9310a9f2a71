"""What an estimator's ``fit`` does, the one record that it keeps, and the way to read that."""
