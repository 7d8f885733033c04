"""One module for each kind of source. Each turns a source and a `Request` into an `Opened`."""
