"""The local route, for any pattern: starts, descent, and the proofs that go with them."""
