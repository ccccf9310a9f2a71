"""What every other package stands on: records, input checks, warnings, folds and jobs."""
