"""The host side: command line, file reading, plots and reports."""
