"""The driver: input checks, the loop, stopping, history and the derivative rule."""
