"""What every result shares: statuses, verdicts, labels, warnings and checks on arguments."""
