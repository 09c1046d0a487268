"""From a description to the core's `Target`: for the `scalar` algebra, or the `banded` one."""
