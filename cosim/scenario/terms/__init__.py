"""These modules set the conditions of a run: controller setup, link, start-up time and violation tolerances."""
