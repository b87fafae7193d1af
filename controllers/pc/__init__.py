"""The paper's step: its two forms, the schedules, and the guard on a move."""
