"""This package holds the metric of thermal loading, which is each branch's current over its rating, with its charts."""
