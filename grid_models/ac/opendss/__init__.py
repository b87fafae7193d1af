"""The plant of an unbalanced feeder: the OpenDSS engine, and a solver of our own that it audits."""
