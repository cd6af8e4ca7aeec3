"""Safe writing and guarded reading, for every module that has a file format."""
