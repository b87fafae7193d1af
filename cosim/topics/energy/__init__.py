"""This package holds the metrics and charts of energy: generation, curtailment, losses, shed load and storage."""
