"""The method behind `ArchetypalAnalysis`."""
