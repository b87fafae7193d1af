"""The metrics of energy: generation, curtailment, losses, shed load and storage, with their charts."""
