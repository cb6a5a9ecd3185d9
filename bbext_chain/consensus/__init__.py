"""Engines that turn proposals into one decision per height."""
