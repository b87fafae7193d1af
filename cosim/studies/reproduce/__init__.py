"""The paper's experiments, figures and claims, on the linear plant and on AC."""
