"""The loops that run on the driver. They reach the rows only through a `blocks.Run`."""
