"""Where a store's files live: in a folder, or in an S3 bucket."""
