"""These modules check a document against the schema, with messages that a person can act on."""
