"""These modules merge a YAML file or a map, its bases and its overrides into one document."""
