"""Upgrades of what older releases stored, a file per format. Importing this registers them."""

from fomlearn._persistence import format_1, format_2  # noqa: F401
