"""The limited-memory SQP method, for many variables that all interact and few constraints."""
