"""The command line: arguments and study files in, tables and files out."""
