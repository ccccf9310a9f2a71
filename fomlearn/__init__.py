"""Chemical calibration with figures of merit."""
