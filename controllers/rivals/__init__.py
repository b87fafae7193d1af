"""The controllers that pc is compared with."""
