"""Implementation. Nothing here is public: import from `jaxsqp`."""
