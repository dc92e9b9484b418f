"""Arrays and machines: precision, programs, threads and devices. Nothing of lifetimes."""
