"""What every solver runs on: records, stopping, isolation, compilation and memory."""
