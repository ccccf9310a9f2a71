"""The decisions and limits that regulators name. `fomlearn.detection` publishes them."""
