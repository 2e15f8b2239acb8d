"""``python -m haloscope``."""

from haloscope.cli import start

start()
