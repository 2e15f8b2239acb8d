"""What a user does: analyse, rescan, blind, write a folder and a report, check a plugin."""
