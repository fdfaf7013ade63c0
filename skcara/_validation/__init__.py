"""What users pass in: arrays, labels and options, each checked once."""
