"""What is built on the core, one folder each. The core imports none of them."""
