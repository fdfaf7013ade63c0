"""What users pass in: arrays, labels and options, checked once at the door."""
