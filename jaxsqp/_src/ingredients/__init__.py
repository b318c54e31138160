"""The parts of one SQP iteration, each named for its role in docs/method.md."""
